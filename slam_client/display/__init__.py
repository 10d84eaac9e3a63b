"""Showing a session: the overlay video and the live viewer."""
