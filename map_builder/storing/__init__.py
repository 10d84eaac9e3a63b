"""Writing a reconstruction as a map: its points, cells and patches."""
