"""RootSIFT features (Lowe 2004; Arandjelovic and Zisserman 2012), through OpenCV."""

from dataclasses import dataclass

import cv2
import numpy as np
from pydantic import Field

from slam_core.arrays import Floats, Image, Table
from slam_core.geometry.camera import Camera
from slam_core.settings import Settings

EXTRACTOR = "opencv-rootsift-1"
"""Recorded in every map. Descriptors of another SIFT, such as COLMAP's, do not match these."""

DESCRIPTOR_LENGTH = 512.0
"""Descriptors are unit vectors times this, rounded to bytes."""

_CONTRAST = 0.015  # Under half of OpenCV's default: indoor video is soft, and the budget cuts anyway.
_MAX_GAIN = 4.0


class SiftSettings(Settings):
    max_pixels: int = Field(default=640 * 480, ge=64 * 64)
    """Larger images are shrunk first. The time taken is proportional to this."""
    max_features: int = Field(default=2500, ge=50)


@dataclass(frozen=True, eq=False)
class Features(Table):
    pixels: Floats
    rays: Floats
    sigmas: Floats
    """The standard deviation of each ray. Large blobs are placed less exactly."""
    angles_deg: Floats
    descriptors: Floats

    @staticmethod
    def none() -> "Features":
        return Features(
            np.empty((0, 2)), np.empty((0, 2)), np.empty(0), np.empty(0), np.empty((0, 128), np.uint8)
        )


def extract(image: Image, camera: Camera, settings: SiftSettings) -> Features:
    """Features of a grey image, in the pixels of `camera`."""
    small = camera.within(settings.max_pixels)
    sift = cv2.SIFT.create(settings.max_features, 3, _CONTRAST, 10, 1.6, cv2.CV_32F, True)
    keypoints, descriptors = sift.detectAndCompute(_brightened(small.fit(image)), None)
    if not keypoints:
        return Features.none()
    found = np.array([(*point.pt, point.size, point.angle) for point in keypoints])
    pixels = (found[:, :2] + 0.5) * (camera.width / small.width, camera.height / small.height) - 0.5
    sigmas = (0.35 + 0.06 * found[:, 2]) / small.focal_px
    features = Features(pixels, camera.rays(pixels), sigmas, found[:, 3], quantize(np.sqrt(descriptors)))
    return features if camera.is_pinhole else features[camera.models(pixels)]


def quantize(descriptors: Floats) -> Floats:
    """Descriptors of any length, as bytes."""
    lengths = np.maximum(np.linalg.norm(descriptors, axis=1, keepdims=True), 1e-9)
    return np.asarray(np.minimum(descriptors * (DESCRIPTOR_LENGTH / lengths) + 0.5, 255), np.uint8)


def dequantize(descriptors: Floats) -> Floats:
    """Byte descriptors as unit vectors."""
    return descriptors.astype(np.float32) * np.float32(1 / DESCRIPTOR_LENGTH)


def _brightened(image: Image) -> Image:
    """SIFT's contrast threshold is absolute, so a dark picture is first scaled to full range."""
    brightest = float(np.percentile(image[::8, ::8], 99))
    return cv2.convertScaleAbs(image, alpha=min(_MAX_GAIN, 255 / max(brightest, 1.0)))
