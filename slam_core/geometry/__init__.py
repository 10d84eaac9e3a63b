"""Transforms, cameras and the multi-view geometry built on them."""
