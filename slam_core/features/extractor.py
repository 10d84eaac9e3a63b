"""The interface of a kind of local feature. A map names its extractor, and queries use the same."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from pydantic import Field

from slam_core.arrays import Floats, Image, Ints, Table
from slam_core.geometry.camera import Camera
from slam_core.settings import Settings


class ExtractionSettings(Settings):
    max_pixels: int = Field(default=640 * 480, ge=64 * 64)
    """Larger images are shrunk to this first. The time of extraction is proportional to it."""
    max_features: int = Field(default=2500, ge=50)
    """Only the strongest keypoints are kept. More find more matches, and slow the matching."""
    min_pixels: int = Field(default=0, ge=0)
    """Smaller images are enlarged to this, if the extractor works at a single scale, as XFeat does."""
    faint: bool = False
    """Whether to look for keypoints of very low contrast too, as in the shadows of a bright image."""
    roll_deg: float = 0.0
    """How far clockwise the scene appears turned. An extractor that needs upright images undoes it."""


@dataclass(frozen=True)
class MatchThresholds:
    """The largest distances between two unit descriptors of one point."""

    guided: float
    """In guided matching, where a pose has narrowed the candidates to a few."""
    unguided: float
    """In matching with no pose, where the ratio test cannot be used."""
    same_point: float
    """When both come from renderings of one model."""


@dataclass(frozen=True, eq=False)
class Features(Table):
    """One image's keypoints, with descriptors in the extractor's bytes."""

    pixels: Floats
    rays: Floats
    sigmas: Floats
    """The standard deviation of each ray. Large blobs are placed less exactly."""
    angles_deg: Floats
    descriptors: Ints

    @staticmethod
    def none(dimensions: int) -> "Features":
        return Features(
            np.empty((0, 2)), np.empty((0, 2)), np.empty(0), np.empty(0), np.empty((0, dimensions), np.uint8)
        )


class Extractor(Protocol):
    """Detects and describes keypoints. Descriptors are unit vectors, stored as one byte a dimension."""

    name: str
    """Recorded in every map. It changes whenever old descriptors would no longer match new ones."""
    dimensions: int
    thresholds: MatchThresholds

    def extract(self, image: Image, camera: Camera, settings: ExtractionSettings) -> Features:
        """The features of a grey image, in the pixels of `camera`."""

    def quantize(self, vectors: Floats) -> Ints:
        """Vectors of any length as byte descriptors."""

    def dequantize(self, descriptors: Ints) -> Floats:
        """Byte descriptors as unit vectors of float32."""
