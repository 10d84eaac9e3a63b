"""The server: it places images and whole sessions in a stored map."""
