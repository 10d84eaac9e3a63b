"""Matching the features of an image to the points of a map."""
