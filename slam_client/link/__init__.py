"""The way to the server: what to send when, and the stream that carries it."""
