"""The stored map: its folder format, its contents and its annotations."""
