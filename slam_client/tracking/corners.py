"""New corners to track, spread over the image."""

import math

import cv2
import numpy as np

from slam_core.arrays import Floats, Image, Ints, best_per_group
from slam_core.geometry.camera import Camera

MARGIN_PX = 6.0
"""Half a patch and its gradient border: a track closer to the image's edge cannot be matched."""
_MIN_STRENGTH = 2e-5  # The smaller eigenvalue of the structure tensor. Below this, a corner is sensor noise.
_MIN_SHARE_OF_STRONGEST = 0.002
_FAINT_SHARE = 0.1  # Of those two limits, for a faint corner. Some of them are noise.
_EDGE_HARRIS = 0.06  # Harris's k. It rejects eigenvalue ratios over 14: such corners slide along an edge.


class Grid:
    """Square cells that spread the tracks over the image. There are two for each of the `features`."""

    def __init__(self, camera: Camera, features: int) -> None:
        self.features = features
        self.cell_px = math.sqrt(camera.width * camera.height / (2.0 * features))
        self._columns = int(camera.width / self.cell_px) + 1
        self.size = self._columns * (int(camera.height / self.cell_px) + 1)

    def cells(self, pixels: Floats) -> Ints:
        """The cell of each pixel, which must lie within the image."""
        return np.asarray((pixels / self.cell_px).astype(np.int64) @ (1, self._columns))


def detect_corners(
    half_image: Image, camera: Camera, grid: Grid, tracked: Floats, count: int, least: int = 0
) -> Floats:
    """The strongest Shi-Tomasi corners away from the `tracked` pixels, at most one a cell.

    They are sought at half resolution: that is four times cheaper, and finds corners that
    survive blur. They need no subpixel position, since the patch around each defines its point.
    Faint corners make up a total of `least` with the tracked ones, but never more than half of the total.
    """
    strength = cv2.cornerMinEigenVal(half_image, 3)
    floor = max(_MIN_STRENGTH, _MIN_SHARE_OF_STRONGEST * float(strength.max()))
    taken = np.zeros(half_image.shape, np.uint8)
    taken[tuple((tracked[:, ::-1] / 2).astype(int).T)] = 1
    crowded = cv2.dilate(taken, np.ones((int(grid.cell_px * 0.6) | 1,) * 2, np.uint8))
    peaks = (strength >= cv2.dilate(strength, np.ones((5, 5), np.uint8))) & (crowded == 0)
    peaks &= strength > (_FAINT_SHARE if least else 1) * floor
    peaks &= cv2.cornerHarris(half_image, 5, 3, _EDGE_HARRIS) > 0
    rows, columns = np.divmod(np.flatnonzero(peaks), peaks.shape[1])
    pixels = 2.0 * np.column_stack([columns, rows])
    strengths = strength[rows, columns]
    usable = np.flatnonzero(camera.contains(pixels, 2 * MARGIN_PX))
    best = usable[best_per_group(grid.cells(pixels[usable]), -strengths[usable])]
    strong = int(np.count_nonzero(strengths[best] > floor))
    count = min(count, max(strong, min(least, 2 * (len(tracked) + strong)) - len(tracked)))
    pixels = pixels[best[np.argsort(-strengths[best])[: max(count, 0)]]]
    return np.asarray(pixels[camera.models(pixels)])


def sharpness(image: Image) -> float:
    """The mean absolute Laplacian at half size over that at quarter size. Only blur lowers it."""
    half = cv2.pyrDown(image)
    fine, coarse = (
        cv2.norm(cv2.Laplacian(level, cv2.CV_16S), cv2.NORM_L1) / level.size
        for level in (half, cv2.pyrDown(half))
    )
    return fine / (coarse + 1e-9)
