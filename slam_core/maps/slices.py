"""Orientation slices (Ventura et al. 2014, section 5.4): eight, 45 degrees apart and 105 wide."""

import numpy as np

from slam_core.arrays import Floats, Mask
from slam_core.geometry.upright import angle_between_deg

SLICE_COUNT = 8
_SPACING_DEG = 360 / SLICE_COUNT
_WIDTH_DEG = 105.0


def slice_facing(heading_deg: float) -> int:
    return round(heading_deg / _SPACING_DEG) % SLICE_COUNT


def in_slice(headings_deg: Floats, number: int) -> Mask:
    """Which viewing directions belong to a slice."""
    return np.asarray(angle_between_deg(headings_deg, number * _SPACING_DEG) <= _WIDTH_DEG / 2)


def learned_path(cell: str) -> str:
    """Where in the map a cell's learned features are. They are listed by view, so they need no slices."""
    return f"cells/{cell}/learned"


def slice_path(cell: str, number: int | None) -> str:
    """Where in the map a slice's arrays are. None is the whole cell."""
    return f"cells/{cell}/{'all' if number is None else f'slice-{number}'}"
