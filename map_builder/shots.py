"""A chosen frame reduced to what map building needs, so that its pixels can be let go."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from slam_core.arrays import Image, Ints
from slam_core.features.sift import Features, SiftSettings, extract
from slam_core.geodesy import GpsFix
from slam_core.geometry.camera import Camera
from slam_core.recordings.recording import Frame, to_grey


@dataclass(frozen=True, eq=False)
class Picture:
    """A decoded frame, which unlike a `Frame` can be sent to another machine."""

    name: str
    time_s: float
    camera: Camera
    gps: GpsFix | None
    image: Image

    @staticmethod
    def of(frame: Frame) -> Picture:
        return Picture(frame.name, frame.time_s, frame.camera, frame.gps, frame.colour())


@dataclass(frozen=True, eq=False)
class Shot:
    name: str
    time_s: float
    camera: Camera
    gps: GpsFix | None
    features: Features
    colours: Ints
    """RGB under each feature."""

    def through(self, camera: Camera) -> Shot:
        """The same picture under better intrinsics."""
        features = replace(self.features, rays=camera.rays(self.features.pixels))
        return replace(self, camera=camera, features=features)


def describe(picture: Picture, settings: SiftSettings) -> Shot:
    features = extract(to_grey(picture.image), picture.camera, settings)
    columns, rows = np.rint(features.pixels).astype(int).T
    colours = picture.image[rows, columns, ::-1]
    return Shot(picture.name, picture.time_s, picture.camera, picture.gps, features, colours)
