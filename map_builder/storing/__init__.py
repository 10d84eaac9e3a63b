"""Writing a map's cells and patches."""
