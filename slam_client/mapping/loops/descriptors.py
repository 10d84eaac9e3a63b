"""What places are recognized by: a thumbnail of the whole image, and ORB descriptors at given pixels."""

import cv2
import numpy as np

from slam_core.arrays import Floats, Image, Ints, unit

_BORDER = 32  # Pixels of padding, so that OpenCV drops no keypoint near the image's edge.
_DENSE_CORNERS = 1000
_THUMBNAIL_SIZE = (16, 12)  # Coarse enough that a step to the side or a few degrees hardly change it.


def thumbnail(image: Image) -> Floats:
    """A global descriptor. The dot product of two is the normalized cross-correlation of their images."""
    small = cv2.resize(image[::4, ::4], _THUMBNAIL_SIZE, interpolation=cv2.INTER_AREA).ravel()
    return unit(small - small.mean())


def dense_corners(image: Image) -> Floats:
    """Corners packed closely enough to include most of those that another visit has tracked."""
    corners = cv2.goodFeaturesToTrack(cv2.pyrDown(image), _DENSE_CORNERS, 0.001, 2)
    return np.empty((0, 2)) if corners is None else np.asarray(2 * corners, float).reshape(-1, 2)


def describe(image: Image, pixels: Floats, scale: float = 1.0) -> Ints:
    """Rows of 32 bytes, taken from the image at `scale` times its size."""
    if len(pixels) == 0:
        return np.empty((0, 32), np.uint8)
    if scale != 1:
        image = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_LINEAR)
    image = cv2.copyMakeBorder(image, _BORDER, _BORDER, _BORDER, _BORDER, cv2.BORDER_REFLECT_101)
    pixels = np.clip(pixels * scale + _BORDER, _BORDER, np.array(image.shape[::-1]) - _BORDER)
    keypoints = [
        cv2.KeyPoint(x, y, 31, angle)
        for x, y, angle in np.column_stack([pixels, _angles_deg(image, pixels)]).tolist()
    ]
    return np.asarray(cv2.ORB.create(nlevels=1, edgeThreshold=_BORDER - 2).compute(image, keypoints)[1])


def _angles_deg(image: Image, pixels: Floats) -> Floats:
    """Each keypoint's orientation: the direction of the smoothed intensity gradient."""
    smooth = cv2.GaussianBlur(cv2.pyrDown(cv2.pyrDown(image)).astype(np.float32), (0, 0), 1.5)
    x, y = np.rint(pixels / 4).astype(int).T
    return np.asarray(
        np.degrees(np.arctan2(smooth[y + 1, x] - smooth[y - 1, x], smooth[y, x + 1] - smooth[y, x - 1])) % 360
    )
