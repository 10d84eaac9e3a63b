"""Finding the sky. It is plain and bounded by roofs, so it would be filled in as a wall above them."""

import cv2
import numpy as np

from map_builder.surface.depth_map import DepthMap
from map_builder.surface.stereo.planes import contrast_of, perceptual
from map_builder.surface.stereo.settings import StereoSettings
from slam_core.arrays import Floats, Mask

_MIN_BLUENESS = 25  # Blue minus red, in grey levels.
_MAX_REDNESS = 15  # Red minus blue, in an overcast sky.
_TOP_SHARE = 0.2  # The border counts as the top in this share of the picture, however the camera is rolled.
_MAX_CONTRAST = 20  # Clouds have more than a wall.
_HALO_PX = 2  # The pixels at a roof's edge hold some sky.


def sky_of(view: DepthMap, up_in_world: Floats, settings: StereoSettings) -> Mask:
    """Plain regions above the horizon that are blue or bright, and run out of the top of the picture."""
    blue, _, red = cv2.split(view.image.astype(np.int16))
    is_white = (blue >= settings.sky_brightness) & (blue >= red - _MAX_REDNESS)
    is_blue = (blue - red > _MIN_BLUENESS) & (blue > np.median(blue))
    heights = view.rays @ (up_in_world @ view.world_from_camera.rotation)
    may_be_sky = (is_white | is_blue) & (heights > 0) & (contrast_of(perceptual(view.image)) <= _MAX_CONTRAST)
    labels = cv2.connectedComponents(may_be_sky.astype(np.uint8), connectivity=4)[1]
    at_top = may_be_sky & (heights > heights.max() - _TOP_SHARE * np.ptp(heights))
    at_top[1:-1, 1:-1] = False
    sky = np.isin(labels, labels[at_top])
    return np.asarray(cv2.dilate(sky.astype(np.uint8), np.ones((2 * _HALO_PX + 1,) * 2, np.uint8)) > 0)
