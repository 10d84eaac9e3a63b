"""The ways in which a session can track, and what they share."""
