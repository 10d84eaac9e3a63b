"""Offline: from a recording to a stored map."""
