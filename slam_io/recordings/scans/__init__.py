"""Scans as the scanning page uploads them: their format, their writer and reader, and builds' reports."""
