"""Poses of unordered photos, by COLMAP's incremental mapper."""
