"""Another tracker's poses, corrected by the server."""
