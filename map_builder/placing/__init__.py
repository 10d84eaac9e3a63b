"""Putting a reconstruction on the Earth, or at least to scale."""
