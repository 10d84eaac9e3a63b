"""Least squares over the mapper's map: points, poses, drift and the camera itself."""
