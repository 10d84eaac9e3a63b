"""The work done on every frame."""
