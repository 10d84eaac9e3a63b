"""Leaving parts of the picture out, and finding the parts that are fixed in it."""
