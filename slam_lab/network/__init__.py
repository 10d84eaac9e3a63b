"""Shaped links, and experiments and load tests over them."""
