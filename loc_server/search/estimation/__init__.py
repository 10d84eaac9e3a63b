"""Estimating poses from matches or patches, and deciding whether one may be given as a fix."""
