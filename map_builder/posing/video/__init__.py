"""Poses of a video's views, by our own incremental structure from motion along the tracker's tracks."""
