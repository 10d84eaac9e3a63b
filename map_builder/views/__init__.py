"""Choosing a recording's views, and extracting their features."""
