"""Finding one image in a map. Nothing here knows of sessions."""
