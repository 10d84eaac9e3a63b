"""Leaving part of the picture out, by painting it over with a surface that has no features.

The tracker, the builder and the server then need to know nothing of masks. The surface solves
Laplace's equation with the blurred picture round it as the boundary. Such a membrane has no
extremum, so no blob for SIFT, and it meets the picture without a step, so it makes no edge.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import cv2
import numpy as np

from slam_core.arrays import Floats, Image, Mask
from slam_core.errors import InputError
from slam_core.storage.reading import require_file

_MAX_FILE_BYTES = 64 * 2**20
_MIN_KEPT_SHARE = 0.05  # A mask that keeps less of the picture is most likely inverted.
_CELLS = 4800  # Of the grid that the membrane is solved on. It is smooth, so few are needed.
_BOUNDARY_BLUR_CELLS = 2.5  # Sigma of the blur that keeps the surrounding texture out of the fill.
_FEATHER_CELLS = 2.5  # The fade's width. With less, a line that runs into the mask ends in a corner.


@dataclass(frozen=True, eq=False)
class PictureMask:
    """The part of the pictures of one size that is left out."""

    hidden: Mask
    """(height, width), true where the picture is left out."""

    def paint_over(self, image: Image) -> Image:
        """A copy of a grey or colour picture, with the hidden part replaced."""
        small = cv2.resize(image, self._grid, interpolation=cv2.INTER_AREA).astype(np.float32)
        membrane = cv2.merge([self._membrane(plane) for plane in cv2.split(small)])
        fill = cv2.convertScaleAbs(cv2.resize(membrane, image.shape[1::-1], interpolation=cv2.INTER_LINEAR))
        return cv2.blendLinear(image, fill, *self._weights)

    def write(self, path: Path) -> None:
        cv2.imencode(".png", np.where(self.hidden, 0, 255).astype(np.uint8))[1].tofile(path)

    @cached_property
    def _cell_px(self) -> float:
        return max(1.0, math.sqrt(self.hidden.size / _CELLS))

    @cached_property
    def _grid(self) -> tuple[int, int]:
        height, width = self.hidden.shape
        return round(width / self._cell_px), round(height / self._cell_px)

    @cached_property
    def _weights(self) -> tuple[Floats, Floats]:
        """The blending weights of picture and fill. The fill fades out beyond the mask, never inside it."""
        distances = cv2.distanceTransform((~self.hidden).astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
        ramp = np.minimum(distances / np.float32(_FEATHER_CELLS * self._cell_px), 1)
        picture = ramp * ramp * (3 - 2 * ramp)
        return picture, 1 - picture

    @cached_property
    def _membrane(self) -> Callable[[Floats], Floats]:
        """A function from one channel on the grid to its fill. The equations are factorized once."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        hidden = cv2.resize(self.hidden.astype(np.float32), self._grid, interpolation=cv2.INTER_AREA)
        known = (hidden == 0).astype(np.float32)
        coverage = np.maximum(_blurred(known), 1e-6)
        steps = [sparse.diags([-1.0, 1.0], [0, 1], (side - 1, side)) for side in self._grid]
        laplacian = sparse.kronsum(*(step.T @ step for step in steps))
        # Known cells are pulled to the picture with weight 1. The 1e-9 elsewhere keeps the matrix regular.
        solve = splu((laplacian + sparse.diags(known.ravel() + 1e-9)).tocsc()).solve

        def membrane(plane: Floats) -> Floats:
            boundary = known * _blurred(known * plane) / coverage
            return np.asarray(solve(boundary.ravel().astype(float)).reshape(plane.shape), np.float32)

        return membrane


def _blurred(plane: Floats) -> Floats:
    return cv2.GaussianBlur(plane, (0, 0), _BOUNDARY_BLUR_CELLS)


def read_mask(path: Path) -> Mask:
    """Which pixels a mask image leaves out: the black ones, as in COLMAP, or the transparent ones."""
    require_file(path, _MAX_FILE_BYTES)
    try:
        image = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    except cv2.error:
        image = None
    if image is None:
        raise InputError(f"{path} is not an image: give a PNG that is black where nothing is to be used")
    planes = np.atleast_3d(image)
    has_alpha = planes.shape[2] == 4 and np.ptp(planes[..., 3]) > 0
    if has_alpha and not planes[planes[..., 3] > 0, :3].any():  # Black paint on an empty layer.
        kept = planes[..., 3].max() - planes[..., 3]
    else:
        brightest = planes[..., :3].max(axis=2)
        kept = np.minimum(brightest, planes[..., 3]) if has_alpha else brightest
    hidden = np.asarray(kept <= kept.max() / 2)
    if 1 - hidden.mean() < _MIN_KEPT_SHARE:
        raise InputError(
            f"{path} leaves out {hidden.mean():.0%} of the picture: "
            "make it white where the picture is to be used, and black elsewhere"
        )
    return hidden
