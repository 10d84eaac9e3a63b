"""Localizing a recording's frames with no server."""
