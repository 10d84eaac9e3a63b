"""A session's annotation edits: holding them until they have a place in the world, and delivering them."""
