"""Choosing pairs of views, matching their features, and joining the matches into tracks."""
