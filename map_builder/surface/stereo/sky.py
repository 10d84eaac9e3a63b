"""Finding the sky. It is plain and bounded by roofs, so it would be filled in as a wall above them."""

import cv2
import numpy as np

from map_builder.surface.depth_map import DepthMap
from map_builder.surface.stereo.planes import contrast_of, perceptual
from map_builder.surface.stereo.settings import StereoSettings
from slam_core.arrays import Floats, Mask

_MIN_BLUENESS = 25  # Blue minus red, in grey levels.
_MAX_CONTRAST = 20  # Clouds have more than a wall.
_HALO_PX = 2  # The pixels at a roof's edge hold some sky.


def sky_of(view: DepthMap, up_in_world: Floats, settings: StereoSettings) -> Mask:
    """Plain regions above the horizon that are blue or bright, and run out of the picture."""
    blue, _, red = cv2.split(view.image.astype(np.int16))
    is_sky_coloured = ((blue >= settings.sky_brightness) & (blue >= red - 5)) | (blue - red > _MIN_BLUENESS)
    is_above = view.rays @ (up_in_world @ view.world_from_camera.rotation) > 0
    is_plain = contrast_of(perceptual(view.image)) <= _MAX_CONTRAST
    labels = cv2.connectedComponents(
        (is_sky_coloured & is_above & is_plain).astype(np.uint8), connectivity=4
    )[1]
    on_border = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    sky = np.isin(labels, on_border[on_border > 0])
    return np.asarray(cv2.dilate(sky.astype(np.uint8), np.ones((2 * _HALO_PX + 1,) * 2, np.uint8)) > 0)
