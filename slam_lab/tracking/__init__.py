"""A whole run of the client over a recording, and the files that it leaves."""
