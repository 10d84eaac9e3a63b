"""Recognizing places seen before, to close loops and to merge local maps."""
