"""Chosen frames reduced to what map building needs, so that their pixels can be let go."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from map_builder.checkpoints import Arrays, Checkpoints, key_of
from slam_core.arrays import Floats, Image, Ints
from slam_core.features.network import PlaceNetwork
from slam_core.features.sift import EXTRACTOR, Features, SiftSettings, extract
from slam_core.geodesy import GpsFix
from slam_core.geometry.camera import Camera
from slam_core.maps.survey import Survey
from slam_core.recordings.recording import Frame, to_grey, working_pixel
from slam_core.runtime.workers import Workers
from slam_core.wire.messages import Prior


@dataclass(frozen=True, eq=False)
class Shot:
    name: str
    time_s: float
    camera: Camera
    """At the recorded size, so that pixels are those that the user sees."""
    features: Features
    colours: Ints
    """RGB under each feature."""
    prior: Prior = field(default_factory=Prior)
    look: Floats | None = None
    """What a place-recognition network made of it."""

    @property
    def gps(self) -> GpsFix | None:
        return self.prior.place if isinstance(self.prior.place, GpsFix) else None

    @property
    def content(self) -> Floats:
        """What its whole-image descriptor is made from."""
        return self.features.descriptors if self.look is None else self.look

    def through(self, camera: Camera) -> Shot:
        """The same picture under better intrinsics."""
        features = replace(self.features, rays=camera.rays(self.features.pixels))
        return replace(self, camera=camera, features=features)


def describe_frames(
    frames: Iterable[Frame],
    settings: SiftSettings,
    workers: Workers,
    checkpoints: Checkpoints,
    network: PlaceNetwork | None,
) -> list[Shot]:
    blanks: list[Shot] = []

    def jobs() -> Iterator[tuple[str, tuple[Image, Camera]]]:
        for frame in frames:
            image, camera = frame.colour(), frame.camera.resized(*frame.size)
            look = network(to_grey(image)) if network else None
            blanks.append(
                Shot(frame.name, frame.time_s, camera, Features.none(), np.empty((0, 3)), frame.prior, look)
            )
            yield key_of(EXTRACTOR, settings, camera, image), (image, camera)

    results = list(checkpoints.map(workers, partial(_describe, settings=settings), jobs()))
    return [
        replace(shot, features=Features(*columns), colours=colours)
        for shot, (*columns, colours) in zip(blanks, results, strict=True)
    ]


def shots_of(survey: Survey) -> tuple[list[Shot], Ints]:
    """A map's views with the features that became points, and each observation's place among them."""
    seen = survey.observations
    rays = survey.observed_rays()
    shots = []
    places = np.empty(len(survey.observations), int)
    for number, view in enumerate(survey.views):
        rows = np.flatnonzero(seen.views == number)
        sigmas = np.full(len(rows), 0.6 * working_pixel(view.camera))
        features = Features(
            seen.pixels[rows].astype(float), rays[rows], sigmas, seen.angles_deg[rows], seen.descriptors[rows]
        )
        shots.append(Shot(view.name, view.time_s, view.camera, features, survey.colours[seen.points[rows]]))
        places[rows] = np.arange(len(rows))
    return shots, places


def _describe(job: tuple[Image, Camera], settings: SiftSettings) -> Arrays:
    image, camera = job
    features = extract(to_grey(image), camera, settings)
    columns, rows = (
        ((features.pixels + 0.5) * image.shape[1::-1] / (camera.width, camera.height)).astype(int).T
    )
    return *vars(features).values(), image[rows, columns, ::-1]
