"""SIFT's detector: extrema of differences of Gaussians (Lowe 2004, sections 3 and 4).

The pyramid and the tests are those of OpenCV's SIFT, so the keypoints are the same. The differences are
never stored, and one SIMD pass discards the pixels that are no extremum within their own layer.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from slam_core.arrays import Floats, Image, Ints, Mask, Table
from slam_core.runtime.jit import compiled

_LAYERS = 3  # In which each octave is searched. That takes three more Gaussians.
_BASE_SIGMA = 1.6  # The blur of each octave's first layer, in its own pixels.
_CAMERA_SIGMA = 0.5  # The blur that an image is taken to have already.
_SIGMAS = _BASE_SIGMA * 2 ** (np.arange(_LAYERS + 3) / _LAYERS)
_BORDER = 5  # Pixels at a layer's edge that hold no keypoint.
_MAX_MOVES = 5  # To a neighbouring sample, while an extremum is interpolated.
_EDGE_RATIO = 10.0  # Of the principal curvatures. Above it, an extremum lies on an edge.
_DOUBLING = np.array([[0.5, 0, 0], [0, 0.5, 0]])


@dataclass(frozen=True, eq=False)
class Keypoints(Table):
    octaves: Ints
    layers: Ints
    pixels: Floats
    sigmas: Floats
    """The scale. It and the position are in the pixels of the keypoint's octave."""
    contrasts: Floats

    @property
    def zooms(self) -> Floats:
        """The side of each one's pixel in the image's pixels. Octave 0 is the image doubled."""
        return np.asarray(2.0 ** (self.octaves - 1))


def gaussian_pyramid(image: Image) -> list[Floats]:
    """The octaves (layers, height, width), from twice the image's size down to where no keypoint fits."""
    height, width = 2 * image.shape[0], 2 * image.shape[1]
    first = np.empty((len(_SIGMAS), height, width), np.float32)
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    cv2.warpAffine(image.astype(np.float32), _DOUBLING, (width, height), first[1], flags, cv2.BORDER_REFLECT)
    cv2.GaussianBlur(first[1], (0, 0), np.sqrt(_BASE_SIGMA**2 - (2 * _CAMERA_SIGMA) ** 2), first[0])
    octaves = [first]
    while True:
        octave = octaves[-1]
        for layer, sigma in enumerate(np.sqrt(np.diff(_SIGMAS**2))):
            cv2.GaussianBlur(octave[layer], (0, 0), sigma, octave[layer + 1])
        halved = octave[_LAYERS, :-1:2, :-1:2]
        if min(halved.shape) <= 2 * _BORDER:
            return octaves
        octaves.append(np.empty((len(_SIGMAS), *halved.shape), np.float32))
        octaves[-1][0] = halved


def detect(pyramid: list[Floats], min_contrast: float) -> Keypoints:
    """All keypoints, the strongest first. `min_contrast` is a share of the grey range, for a whole octave."""
    least = 255 * min_contrast / _LAYERS
    found = []
    for number, octave in enumerate(pyramid):
        candidates = np.flatnonzero(_extrema_within_layers(octave, np.float32(least / 2)))
        layers, x, y, scales, contrasts = _interpolated_extrema(octave, candidates, least).T
        sigmas = _BASE_SIGMA * 2 ** (scales / _LAYERS)
        found.append(
            Keypoints(np.full(len(x), number), layers.astype(int), np.column_stack([x, y]), sigmas, contrasts)
        )
    keypoints = Keypoints.join(found)
    return keypoints[np.argsort(-keypoints.contrasts, kind="stable")]


@compiled
def _extrema_within_layers(octave: Floats, least: np.float32) -> Mask:
    """Which differences (3, height, width) are beyond `least` and beyond their eight neighbours."""
    _, height, width = octave.shape
    marks = np.zeros((_LAYERS, height, width), np.bool_)
    left = _BORDER - 1
    for layer in range(1, _LAYERS + 1):
        finer = octave[layer]
        coarser = octave[layer + 1]
        for y in range(_BORDER, height - _BORDER):
            for x in range(width - 2 * _BORDER):
                value = coarser[np.uint64(y), x + _BORDER] - finer[np.uint64(y), x + _BORDER]
                highest = least
                lowest = -least
                for down in range(3):
                    row = np.uint64(y + down - 1)
                    for across in range(3):
                        other = coarser[row, x + left + across] - finer[row, x + left + across]
                        highest = other if other > highest else highest
                        lowest = other if other < lowest else lowest
                marks[layer - 1, y, x + _BORDER] = (value >= highest) | (value <= lowest)
    return marks


@compiled
def _interpolated_extrema(octave: Floats, candidates: Ints, least: float) -> Floats:
    """Rows of layer, x, y, fractional layer and contrast, for the candidates that pass all tests."""
    _, height, width = octave.shape
    found = np.empty((len(candidates), 5))
    is_taken = np.zeros((_LAYERS + 1, height, width), np.bool_)  # Two candidates can move to one sample.
    cube = np.empty((3, 3, 3), np.float32)
    count = 0
    for candidate in candidates:
        layer = candidate // (height * width) + 1
        y = candidate // width % height
        x = candidate % width
        if not _is_extremum_across_layers(octave, layer, y, x):
            continue
        for _ in range(_MAX_MOVES):
            for s in range(3):
                for v in range(3):
                    for u in range(3):
                        cube[s, v, u] = _difference(octave, layer + s - 1, y + v - 1, x + u - 1)
            dx, dy, ds, contrast, is_blob = _vertex(cube)
            if max(abs(dx), abs(dy), abs(ds)) < 0.5:
                if is_blob and contrast >= least and not is_taken[layer, y, x]:
                    is_taken[layer, y, x] = True
                    for column, value in enumerate((float(layer), x + dx, y + dy, layer + ds, contrast)):
                        found[count, column] = value
                    count += 1
                break
            if not abs(dx) + abs(dy) + abs(ds) < width + height:
                break
            x += round(dx)
            y += round(dy)
            layer += round(ds)
            if not (
                1 <= layer <= _LAYERS and _BORDER <= x < width - _BORDER and _BORDER <= y < height - _BORDER
            ):
                break
    return found[:count]


@compiled
def _difference(octave: Floats, layer: int, y: int, x: int) -> float:
    row = np.uint64(y)
    column = np.uint64(x)
    return float(octave[np.uint64(layer + 1), row, column] - octave[np.uint64(layer), row, column])


@compiled
def _is_extremum_across_layers(octave: Floats, layer: int, y: int, x: int) -> bool:
    value = _difference(octave, layer, y, x)
    for v, u in ((0, 0), (0, -1), (0, 1), (-1, 0), (1, 0), (-1, -1), (-1, 1), (1, -1), (1, 1)):
        for other in (layer - 1, layer + 1):
            if (_difference(octave, other, y + v, x + u) - value) * value > 0:
                return False
    return True


@compiled
def _vertex(cube: Floats) -> tuple[float, float, float, float, bool]:
    """Fit a quadric to 27 differences. Returns its vertex (x, y, layer), its height, and if it is a blob."""
    centre = cube[1, 1, 1]
    gx = (cube[1, 1, 2] - cube[1, 1, 0]) / 2
    gy = (cube[1, 2, 1] - cube[1, 0, 1]) / 2
    gs = (cube[2, 1, 1] - cube[0, 1, 1]) / 2
    xx = cube[1, 1, 2] + cube[1, 1, 0] - 2 * centre
    yy = cube[1, 2, 1] + cube[1, 0, 1] - 2 * centre
    ss = cube[2, 1, 1] + cube[0, 1, 1] - 2 * centre
    xy = (cube[1, 2, 2] - cube[1, 2, 0] - cube[1, 0, 2] + cube[1, 0, 0]) / 4
    xs = (cube[2, 1, 2] - cube[2, 1, 0] - cube[0, 1, 2] + cube[0, 1, 0]) / 4
    ys = (cube[2, 2, 1] - cube[2, 0, 1] - cube[0, 2, 1] + cube[0, 0, 1]) / 4
    by_x = (yy * ss - ys * ys, xs * ys - xy * ss, xy * ys - xs * yy)  # The rows of the Hessian's adjugate.
    by_y = (by_x[1], xx * ss - xs * xs, xy * xs - xx * ys)
    by_s = (by_x[2], by_y[2], xx * yy - xy * xy)
    determinant = xx * by_x[0] + xy * by_x[1] + xs * by_x[2]
    dx = -(by_x[0] * gx + by_x[1] * gy + by_x[2] * gs) / determinant
    dy = -(by_y[0] * gx + by_y[1] * gy + by_y[2] * gs) / determinant
    ds = -(by_s[0] * gx + by_s[1] * gy + by_s[2] * gs) / determinant
    is_blob = (xx + yy) ** 2 * _EDGE_RATIO < (_EDGE_RATIO + 1) ** 2 * by_s[2]
    return dx, dy, ds, abs(centre + (gx * dx + gy * dy + gs * ds) / 2), is_blob
