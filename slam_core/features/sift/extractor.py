"""RootSIFT as an `Extractor`.

Its features match those of OpenCV's SIFT, which older maps hold, and take a third of the time.
"""

from dataclasses import replace

import cv2
import numpy as np

from slam_core.arrays import Floats, Image, Ints
from slam_core.features.extractor import ExtractionSettings, Features, MatchThresholds
from slam_core.features.sift.descriptors import describe
from slam_core.features.sift.keypoints import detect, gaussian_pyramid
from slam_core.geometry.camera import Camera

_DESCRIPTOR_LENGTH = 512.0
"""Descriptors are unit vectors times this, rounded to bytes."""

_CONTRAST = 0.015
"""Under half of OpenCV's default threshold: indoor video is soft, and only the strongest are kept anyway."""
_FAINT_CONTRAST = 0.006
"""The threshold with `ExtractionSettings.faint`."""
_MAX_GAIN = 4.0
"""A dark image is brightened by this factor at most, as more would turn its noise into keypoints."""


class Sift:
    """An `Extractor`. Descriptors of another SIFT, such as COLMAP's, do not match these."""

    name = "opencv-rootsift-1"
    dimensions = 128
    thresholds = MatchThresholds(guided=0.5, unguided=0.4, same_point=0.49)  # Unrelated ones are 0.75 apart.

    def extract(self, image: Image, camera: Camera, settings: ExtractionSettings) -> Features:
        small = camera.within(settings.max_pixels)
        contrast = _FAINT_CONTRAST if settings.faint else _CONTRAST
        pyramid = gaussian_pyramid(_brightened(small.fit(image)))
        keypoints, angles_deg, histograms = describe(
            pyramid, detect(pyramid, contrast), settings.max_features
        )
        if not len(keypoints):
            return Features.none(self.dimensions)
        enlargement = np.array([camera.width / small.width, camera.height / small.height])
        pixels = (keypoints.pixels * keypoints.zooms[:, None] + 0.5) * enlargement - 0.5
        sigmas_px = (0.35 + 0.12 * keypoints.sigmas * keypoints.zooms) * enlargement[0]
        sigmas = sigmas_px * camera.pixel_sizes(pixels)
        features = Features(
            pixels, camera.rays(pixels), sigmas, angles_deg, self.quantize(np.sqrt(histograms))
        )
        return features if camera.is_pinhole else features[camera.models(pixels)]

    def quantize(self, vectors: Floats) -> Ints:
        lengths = np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)
        return np.asarray(np.minimum(vectors * (_DESCRIPTOR_LENGTH / lengths) + 0.5, 255), np.uint8)

    def dequantize(self, descriptors: Ints) -> Floats:
        return descriptors.astype(np.float32) * np.float32(1 / _DESCRIPTOR_LENGTH)


SIFT = Sift()


def mirrored(features: Features) -> Features:
    """The SIFT features that the picture would give if it were flipped about its principal point.

    A descriptor is 4 by 4 histograms of 8 directions, in its keypoint's frame. A flip reverses the rows and
    the directions (Zhao and Ngo 2013).
    """
    descriptors = features.descriptors.reshape(-1, 4, 4, 8)[:, ::-1][..., -np.arange(8)].reshape(-1, 128)
    angles_deg = (180 - features.angles_deg) % 360
    return replace(features, rays=features.rays * (-1, 1), angles_deg=angles_deg, descriptors=descriptors)


def _brightened(image: Image) -> Image:
    """SIFT's contrast threshold is absolute, so a dark picture is first scaled to full range."""
    brightest = float(np.percentile(image[::8, ::8], 99))
    return cv2.convertScaleAbs(image, alpha=min(_MAX_GAIN, 255 / max(brightest, 1.0)))
