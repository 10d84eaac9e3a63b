"""Keeping finished work, so that an interrupted build can resume."""
