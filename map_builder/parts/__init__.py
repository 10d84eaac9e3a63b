"""Splitting a reconstruction into rigid parts, closing loops within them, and merging those that overlap."""
