"""Finding the sky. It is plain and bounded by roofs, so it would be filled in as a wall above them."""

import cv2
import numpy as np

from map_builder.surface.depth_map import DepthMap
from map_builder.surface.stereo.planes import contrast_of, perceptual
from map_builder.surface.stereo.settings import StereoSettings
from slam_core.arrays import Floats, Ints, Mask

_MIN_BLUENESS = 25  # Blue minus red, in grey levels.
_MAX_REDNESS = 15  # Red minus blue, in an overcast sky.
_MIN_BLUE_SHARE = 0.72  # Of the picture's brightest blue. A wall in the shade is blue too, and darker.
_TOP_SHARE = 0.12  # The border counts as the top in this share of the picture, however the camera is rolled.
_MAX_CONTRAST = 20  # Clouds have more than a wall.
_BELOW_HORIZON = 0.05  # In radians, for errors in the direction up.
_MIN_WALL_SHARE = 0.1  # Of a region, that lies so far below the horizon.
_HALO_PX = 2  # The pixels at a roof's edge hold some sky.


def sky_of(view: DepthMap, up_in_world: Floats, settings: StereoSettings) -> Mask:
    """Plain regions above the horizon that are blue or bright, and run out of the top of the picture.

    A white wall is told apart in that it goes on, with no edge, to below the horizon.
    """
    blue, _, red = cv2.split(view.image.astype(np.int16))
    is_white = (blue >= settings.sky_brightness) & (blue >= red - _MAX_REDNESS)
    is_blue = (blue - red > _MIN_BLUENESS) & (blue > _MIN_BLUE_SHARE * np.quantile(blue, 0.99))
    heights = view.rays @ (up_in_world @ view.world_from_camera.rotation)
    contrast = contrast_of(perceptual(view.image))
    regions = _regions(contrast <= settings.planes.min_contrast)
    areas_below = np.bincount(regions.ravel(), (heights < -_BELOW_HORIZON).ravel())
    is_wall = (areas_below > _MIN_WALL_SHARE * np.bincount(regions.ravel()))[regions] & (regions > 0)
    regions = _regions((is_white | is_blue) & (heights > 0) & (contrast <= _MAX_CONTRAST) & ~is_wall)
    at_top = (regions > 0) & (heights > heights.max() - _TOP_SHARE * np.ptp(heights))
    at_top[1:-1, 1:-1] = False
    sky = np.isin(regions, regions[at_top])
    return np.asarray(cv2.dilate(sky.astype(np.uint8), np.ones((2 * _HALO_PX + 1,) * 2, np.uint8)) > 0)


def _regions(pixels: Mask) -> Ints:
    """The connected regions of these pixels, numbered from 1."""
    return np.asarray(cv2.connectedComponents(pixels.astype(np.uint8), connectivity=4)[1])
