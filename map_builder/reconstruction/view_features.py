"""Chosen frames reduced to what map building needs, so that their pixels can be let go."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from map_builder.checkpoints import Arrays, Checkpoints, key_of
from slam_core.arrays import Floats, Image, Ints
from slam_core.features.extractor import ExtractionSettings, Extractor, Features
from slam_core.features.network import PlaceNetwork
from slam_core.geodesy import GpsFix
from slam_core.geometry.camera import Camera
from slam_core.maps.reconstruction import Reconstruction
from slam_core.recordings.recording import Frame, to_grey, working_pixel
from slam_core.runtime.workers import Workers
from slam_core.wire.messages import Prior


@dataclass(frozen=True, eq=False)
class ViewFeatures:
    name: str
    time_s: float
    camera: Camera
    """At the recorded size, so that pixels are those that the user sees."""
    features: Features
    colours: Ints
    """RGB under each feature."""
    extractor: Extractor
    prior: Prior = field(default_factory=Prior)
    global_descriptor: Floats | None = None
    """What a place-recognition network made of it."""

    @property
    def gps(self) -> GpsFix | None:
        return self.prior.place if isinstance(self.prior.place, GpsFix) else None

    @property
    def content(self) -> Floats:
        """What its whole-image descriptor is made from."""
        return self.features.descriptors if self.global_descriptor is None else self.global_descriptor

    def through(self, camera: Camera) -> ViewFeatures:
        """The same picture under better intrinsics."""
        return self.corrected(camera, lambda pixels: pixels)

    def corrected(self, camera: Camera, move_pixels: Callable[[Floats], Floats]) -> ViewFeatures:
        """Under new intrinsics, with every kind of keypoint moved, as undoing a rolling shutter does."""
        pixels = move_pixels(self.features.pixels)
        return replace(
            self, camera=camera, features=replace(self.features, pixels=pixels, rays=camera.rays(pixels))
        )


def describe_frames(
    frames: Iterable[Frame],
    extractor: Extractor,
    settings: ExtractionSettings,
    workers: Workers,
    checkpoints: Checkpoints,
    network: PlaceNetwork | None,
) -> list[ViewFeatures]:
    blanks: list[ViewFeatures] = []

    def jobs() -> Iterator[tuple[str, tuple[Image, Camera]]]:
        for frame in frames:
            image, camera = frame.colour(), frame.camera.resized(*frame.size)
            global_descriptor = network(to_grey(image)) if network else None
            blanks.append(
                ViewFeatures(
                    frame.name,
                    frame.time_s,
                    camera,
                    Features.none(extractor.dimensions),
                    np.empty((0, 3)),
                    extractor,
                    frame.prior,
                    global_descriptor,
                )
            )
            yield key_of(extractor.name, settings, camera, image), (image, camera)

    results = list(
        checkpoints.map(workers, partial(_describe, extractor=extractor, settings=settings), jobs())
    )
    return [
        replace(blank, features=Features(*columns), colours=colours)
        for blank, (*columns, colours) in zip(blanks, results, strict=True)
    ]


def features_of_views(reconstruction: Reconstruction) -> tuple[list[ViewFeatures], Ints]:
    """A map's views with the features that became points, and each observation's place among them."""
    seen = reconstruction.observations
    rays = reconstruction.observed_rays()
    views = []
    places = np.empty(len(reconstruction.observations), int)
    for number, view in enumerate(reconstruction.views):
        rows = np.flatnonzero(seen.views == number)
        sigmas = np.full(len(rows), 0.6 * working_pixel(view.camera))
        features = Features(
            seen.pixels[rows].astype(float), rays[rows], sigmas, seen.angles_deg[rows], seen.descriptors[rows]
        )
        views.append(
            ViewFeatures(
                view.name,
                view.time_s,
                view.camera,
                features,
                reconstruction.colours[seen.points[rows]],
                reconstruction.extractor,
            )
        )
        places[rows] = np.arange(len(rows))
    return views, places


def _describe(job: tuple[Image, Camera], extractor: Extractor, settings: ExtractionSettings) -> Arrays:
    image, camera = job
    features = extractor.extract(to_grey(image), camera, settings)
    columns, rows = (
        ((features.pixels + 0.5) * image.shape[1::-1] / (camera.width, camera.height)).astype(int).T
    )
    return *vars(features).values(), image[rows, columns, ::-1]
