"""Poses from images: sequential structure from motion on the tracker's tracks, loops, and rigid parts."""
