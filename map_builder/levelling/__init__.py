"""Finding which way is up in a reconstruction, and how sure that is."""
