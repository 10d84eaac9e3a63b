"""Choosing the cells and views of a map that may show an image, and loading their points."""
