"""XFeat's descriptors, at keypoints with sub-pixel positions.

The keypoints are peaks of the Hessian's determinant (Beaudet 1978), ranked with the network's
reliability. On real video they lie half as far from their epipolar lines as those of the network's
own keypoint head, and by night as many of them match.
"""

from functools import cache
from pathlib import Path

import cv2
import numpy as np

from slam_core.arrays import Floats, Image, Ints, unit
from slam_core.features.extractor import ExtractionSettings, Features, MatchThresholds
from slam_core.features.xfeat.network import CELL, SIDE_MULTIPLE, Network
from slam_core.features.xfeat.weights import read_weights, weights_path
from slam_core.geometry.camera import Camera

WITHOUT_MODEL = (
    "the learned features are not installed, so only SIFT is used, which fails at night and in other "
    "light: run `anchorslam models install`"
)

_DESCRIPTOR_LENGTH = 220.0  # Stored as 128 plus this times the unit vector. No element passes 0.58.
_CLAHE_LIMIT = 4.0  # Local equalization brings out the shadows of a picture that is exposed for its windows.
_CLAHE_TILES = (6, 6)
_BLUR_PX = 2.4  # The sigma of the Gaussian under the Hessian, and so the scale of the keypoints.
_MIN_CURVATURE = 0.1  # Above what rounding to bytes leaves in a blank wall.
_PEAK_WINDOW = np.ones((5, 5), np.uint8)  # For non-maximum suppression.
_BORDER_PX = 3  # Keypoints nearer to the image's edge are dropped.
_SIGMA_PX = 0.7  # The keypoints' scatter round their triangulated points, on real video.


class XFeat:
    """An `Extractor`. Its features survive a change of light, but only about 30 degrees of roll."""

    name = "xfeat-1"
    dimensions = 64
    thresholds = MatchThresholds(guided=0.8, unguided=0.8, same_point=0.55)

    @property
    def is_installed(self) -> bool:
        return weights_path().is_file()

    def load(self) -> Network:
        return _network(weights_path())

    def extract(self, image: Image, camera: Camera, settings: ExtractionSettings) -> Features:
        upright, image_from_upright = _upright(image, camera, settings)
        dense = self.load()(upright)
        found = _keypoints(upright, dense.reliability)
        pixels = found @ image_from_upright[:, :2].T + image_from_upright[:, 2]
        zoom = float(np.sqrt(abs(np.linalg.det(image_from_upright[:, :2]))))
        inside = camera.contains(pixels, _BORDER_PX * zoom)
        kept = np.flatnonzero(inside if camera.is_pinhole else inside & camera.models(pixels))
        if len(kept := kept[: settings.max_features]) == 0:
            return Features.none(self.dimensions)
        pixels = pixels[kept]
        descriptors = _at_keypoints(unit(dense.descriptors), found[kept])
        sigmas = _SIGMA_PX * zoom * camera.pixel_sizes(pixels)
        return Features(pixels, camera.rays(pixels), sigmas, np.zeros(len(kept)), self.quantize(descriptors))

    def quantize(self, vectors: Floats) -> Ints:
        return np.asarray(np.clip(unit(vectors) * _DESCRIPTOR_LENGTH + 128.5, 0, 255), np.uint8)

    def dequantize(self, descriptors: Ints) -> Floats:
        return (descriptors.astype(np.float32) - 128) * np.float32(1 / _DESCRIPTOR_LENGTH)


XFEAT = XFeat()


@cache
def _network(path: Path) -> Network:
    return Network(read_weights(path))


def _upright(image: Image, camera: Camera, settings: ExtractionSettings) -> tuple[Image, Floats]:
    """The image resized, equalized and turned, and the affine map from there to the camera's pixels."""
    size = np.array([camera.width, camera.height])
    scale = np.sqrt(min(max(size.prod(), settings.min_pixels), settings.max_pixels) / size.prod())
    cosine, sine = np.cos(np.radians(settings.roll_deg)), np.sin(np.radians(settings.roll_deg))
    turn = np.array([[cosine, -sine], [sine, cosine]])
    small, canvas = (
        SIDE_MULTIPLE * np.maximum(np.rint(sides * scale / SIDE_MULTIPLE).astype(int), 1)
        for sides in (size, np.abs(turn) @ size)
    )
    image = cv2.resize(image, small, interpolation=cv2.INTER_AREA if scale < 0.8 else cv2.INTER_LINEAR)
    image = cv2.createCLAHE(_CLAHE_LIMIT, _CLAHE_TILES).apply(image)
    small_from_canvas = np.column_stack([turn, (small - 1) / 2 - turn @ (canvas - 1) / 2])
    if settings.roll_deg:
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        image = cv2.warpAffine(image, small_from_canvas, canvas, flags=flags, borderMode=cv2.BORDER_REFLECT)
    return image, (small_from_canvas + (0, 0, 0.5)) * (size / small)[:, None] - (0, 0, 0.5)


def _keypoints(image: Image, reliability: Floats) -> Floats:
    """Blobs and saddles, the best first, each at the top of a parabola through its neighbours."""
    blurred = cv2.GaussianBlur(image.astype(np.float32), (0, 0), _BLUR_PX)
    xx, yy, xy = (cv2.Sobel(blurred, cv2.CV_32F, *orders) for orders in ((2, 0), (0, 2), (1, 1)))
    curvature = np.sqrt(np.abs(xx * yy - xy * xy))
    peaks = (curvature == cv2.dilate(curvature, _PEAK_WINDOW)) & (curvature > _MIN_CURVATURE)
    y, x = np.add(np.nonzero(peaks[1:-1, 1:-1]), 1)
    before, after = (np.column_stack([curvature[y, x + step], curvature[y + step, x]]) for step in (-1, 1))
    bends = np.minimum(before + after - 2 * curvature[y, x, None], -1e-9)
    keypoints = np.column_stack([x, y]) + (before - after) / (2 * bends)
    scores = np.sqrt(curvature[y, x]) * _at_keypoints(reliability[..., None], keypoints)[:, 0]
    return np.asarray(keypoints[np.argsort(-scores, kind="stable")])


def _at_keypoints(cells: Floats, keypoints: Floats) -> Floats:
    """Interpolate values of the cells (rows, columns, channels) bilinearly."""
    last = np.array(cells.shape[1::-1]) - 1
    places = np.clip((keypoints + 0.5) / CELL - 0.5, 0, last - 1e-6)
    x, y = places.astype(int).T
    right, down = (places % 1).astype(np.float32).T[..., None]
    above, below = (cells[row, x] * (1 - right) + cells[row, x + 1] * right for row in (y, y + 1))
    return np.asarray(above * (1 - down) + below * down)
