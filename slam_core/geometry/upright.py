"""Keypoint orientations measured from the vertical, so that they do not depend on the camera's roll."""

import numpy as np

from slam_core.arrays import Floats


def rectified_angles_deg(angles_deg: Floats, rays: Floats, ups_in_camera: Floats) -> Floats:
    """Keypoint angles from the vertical. `ups_in_camera` is one direction, or one per keypoint."""
    upwards = ups_in_camera[..., :2] - rays * ups_in_camera[..., 2:]
    return np.asarray((angles_deg - np.degrees(np.arctan2(upwards[:, 1], upwards[:, 0]))) % 360)


def angle_between_deg(first_deg: Floats, second_deg: Floats | float) -> Floats:
    return np.asarray(np.abs((first_deg - second_deg + 180) % 360 - 180))
