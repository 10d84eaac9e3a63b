"""The roll of an image, for features that must be extracted upright."""

import math

import numpy as np

from slam_core.arrays import Floats

_STEP_DEG = 30.0  # The 15 degrees that are left do no harm, and most images need not be turned at all.
_MIN_TILT_SINE = 0.3  # A camera that looks straight up or down has no roll to speak of.


def image_roll_deg(up_in_camera: Floats | None) -> float:
    """How far clockwise the scene's vertical appears turned, in coarse steps. Zero if that is unknown."""
    if up_in_camera is None or np.hypot(*up_in_camera[:2]) < _MIN_TILT_SINE * np.linalg.norm(up_in_camera):
        return 0.0
    return _STEP_DEG * round(math.degrees(math.atan2(up_in_camera[0], -up_in_camera[1])) / _STEP_DEG) % 360
