"""Rendered places with exact ground truth."""
