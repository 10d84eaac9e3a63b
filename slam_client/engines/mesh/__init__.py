"""Tracking against a textured model, with no server (Poglitsch 2015)."""
