"""From frames to posed views and points."""
