"""Maps from textured models."""
