"""The stored map: its contents, its folder format and its cells."""
