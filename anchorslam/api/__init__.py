"""The public functions, one for each command. They take paths, return typed results, and print nothing."""

import anchorslam


def __getattr__(name: str) -> object:
    """The public names were first released in this module too."""
    return getattr(anchorslam, name)
