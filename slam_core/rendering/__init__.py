"""Textured meshes, and drawing them on the CPU."""
