"""Logs of poses, GPS and attitude, and ground control points."""
