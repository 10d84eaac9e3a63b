"""Checking a map, and telling its user what is in it, what is not, and why."""
