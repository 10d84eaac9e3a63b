"""The client: it tracks a camera at video rate, and keeps it in the frame of a server's map."""
