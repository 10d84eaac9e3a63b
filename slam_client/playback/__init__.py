"""Playing a recording through a session, and the files that this leaves."""
