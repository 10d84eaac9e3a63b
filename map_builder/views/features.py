"""Extracting the views' features. Only these stay in memory, and a small JPEG for cutting patches."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import partial

import cv2
import numpy as np

from map_builder.resuming.checkpoints import Arrays, Checkpoints, key_of
from map_builder.views.settings import ViewSettings
from slam_core.arrays import Floats, Image, Ints, rows_per_group
from slam_core.earth.geodesy import GpsFix
from slam_core.features.extractor import ExtractionSettings, Extractor, Features
from slam_core.features.network import PlaceNetwork
from slam_core.features.roll import image_roll_deg
from slam_core.features.sift import SIFT
from slam_core.features.xfeat.extractor import XFEAT
from slam_core.geometry.camera import Camera
from slam_core.maps.contents.patches import PICTURE_PIXELS
from slam_core.maps.reconstruction import Reconstruction
from slam_core.runtime.workers import Workers
from slam_core.wire.messages import Prior
from slam_io.recordings.recording import Frame, to_grey, working_pixel

_LEARNED = ExtractionSettings(max_pixels=230_000, max_features=1500)
_SIGMA_PX = 0.6  # A map stores no sigmas, so its SIFT keypoints get this typical one,
_LEARNED_SIGMA_PX = 1.2  # and its learned ones this.
_PICTURE_QUALITY = 90  # Of the JPEG.
_THUMBNAIL = (64, 48)  # The size at which consecutive views are correlated,
_THUMBNAIL_SHIFT = 6  # and the largest shift between them that is searched, in its pixels.
_Job = tuple[Image, Camera, ExtractionSettings | None]


@dataclass(frozen=True, eq=False)
class Picture:
    """A view's grey picture, kept small until its patches are cut."""

    jpeg: Ints
    keypoints: Floats
    """Where the view's features were found in it, before any correction, at the recorded size."""

    @staticmethod
    def of(grey: Image, camera: Camera, features: Features) -> Picture:
        small = camera.within(PICTURE_PIXELS).fit(grey)
        jpeg = cv2.imencode(".jpg", small, [cv2.IMWRITE_JPEG_QUALITY, _PICTURE_QUALITY])[1]
        return Picture(jpeg, features.pixels.astype(np.float32))

    def grey(self) -> Image:
        return np.asarray(cv2.imdecode(self.jpeg, cv2.IMREAD_GRAYSCALE))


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
    """From a place-recognition network, if one was given."""
    learned: Features | None = None
    """Its XFeat features, if the model is installed. In dense video, only every other view has them."""
    picture: Picture | None = None
    exif_orientation: int | None = None

    @property
    def gps(self) -> GpsFix | None:
        return self.prior.place if isinstance(self.prior.place, GpsFix) else None

    @property
    def content(self) -> Floats:
        """Input to the retrieval index: the network's global descriptor, or else local ones for VLAD."""
        return self.features.descriptors if self.global_descriptor is None else self.global_descriptor

    def corrected(self, camera: Camera, move_pixels: Callable[[Floats], Floats] = np.asarray) -> ViewFeatures:
        """The view under new intrinsics. `move_pixels` shifts all keypoints, to undo a rolling shutter."""

        def moved(features: Features) -> Features:
            pixels = move_pixels(features.pixels)
            return replace(features, pixels=pixels, rays=camera.rays(pixels))

        learned = moved(self.learned) if self.learned else self.learned
        return replace(self, camera=camera, features=moved(self.features), learned=learned)

    def as_learned(self) -> ViewFeatures:
        """The view with its learned features in place of the others. They have no colours."""
        features = self.learned or Features.none(XFEAT.dimensions)
        colours = np.zeros((len(features), 3), np.uint8)
        return replace(self, features=features, colours=colours, extractor=XFEAT, global_descriptor=None)


def describe_frames(
    frames: Iterable[Frame],
    sift: ExtractionSettings,
    settings: ViewSettings,
    workers: Workers,
    checkpoints: Checkpoints,
    network: PlaceNetwork | None,
) -> list[ViewFeatures]:
    """Extract each frame's SIFT features, and its learned features too if that model is installed."""
    partial_views: list[Callable[..., ViewFeatures]] = []
    thinning = _Thinning(settings)

    def jobs() -> Iterator[tuple[str, _Job]]:
        for frame in frames:
            image = frame.colour()
            camera = frame.camera.resized(*frame.size)
            partial_views.append(
                partial(
                    ViewFeatures,
                    frame.name,
                    frame.time_s,
                    camera,
                    prior=frame.prior,
                    global_descriptor=network(to_grey(image)) if network else None,
                    exif_orientation=frame.exif_orientation,
                )
            )
            wanted = XFEAT.is_installed and thinning.keeps(image, frame.time_s)
            learned = learned_settings(frame.prior.up_in_camera) if wanted else None
            yield key_of(SIFT.name, _PICTURE_QUALITY, sift, learned, camera, image), (image, camera, learned)

    results = list(checkpoints.map(workers, partial(_describe, sift=sift), jobs()))
    count = len(fields(Features))
    return [
        view(
            extractor=SIFT,
            colours=colours,
            features=Features(*columns[:count]),
            learned=Features(*columns[count:]) if columns[count:] else None,
            picture=Picture(jpeg, keypoints),
        )
        for view, (colours, jpeg, keypoints, *columns) in zip(partial_views, results, strict=True)
    ]


class _Thinning:
    """Skips learned features for every other view of dense video. They match across twice SIFT's baseline."""

    def __init__(self, settings: ViewSettings) -> None:
        self._settings = settings
        self._kept: tuple[float, Image] | None = None

    def keeps(self, image: Image, time_s: float) -> bool:
        thumbnail = cv2.resize(to_grey(image), _THUMBNAIL, interpolation=cv2.INTER_AREA)
        if self._kept and 0 < time_s - self._kept[0] < self._settings.learned_skip_gap_s:
            middle = thumbnail[_THUMBNAIL_SHIFT:-_THUMBNAIL_SHIFT, _THUMBNAIL_SHIFT:-_THUMBNAIL_SHIFT]
            correlation = cv2.matchTemplate(self._kept[1], middle, cv2.TM_CCOEFF_NORMED).max()
            if correlation > self._settings.learned_skip_correlation:
                self._kept = None
                return False
        self._kept = time_s, thumbnail
        return True


def learned_settings(up_in_camera: Floats | None) -> ExtractionSettings:
    """How a view's learned features are extracted."""
    return _LEARNED.model_copy(update={"roll_deg": image_roll_deg(up_in_camera)})


def features_of_views(reconstruction: Reconstruction) -> tuple[list[ViewFeatures], Ints]:
    """A stored map's views, with its observations as their features. Also each observation's feature row."""
    seen = reconstruction.observations
    rays = reconstruction.observed_rays()
    learned = features_of_views(reconstruction.learned)[0] if reconstruction.learned else None
    sigma_px = _LEARNED_SIGMA_PX if reconstruction.extractor is XFEAT else _SIGMA_PX
    views = []
    places = np.empty(len(reconstruction.observations), int)
    for number, rows in enumerate(rows_per_group(seen.views, len(reconstruction.views))):
        view = reconstruction.views[number]
        sigmas = np.full(len(rows), sigma_px * working_pixel(view.camera))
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
                learned=learned[number].features if learned else None,
                exif_orientation=view.exif_orientation,
            )
        )
        places[rows] = np.arange(len(rows))
    return views, places


def _describe(job: _Job, sift: ExtractionSettings) -> Arrays:
    """A view as flat arrays for a checkpoint: colours, `Picture`, SIFT `Features`, then any learned ones."""
    image, camera, learned = job
    features = SIFT.extract(grey := to_grey(image), camera, sift)
    pixels = (features.pixels + 0.5) * image.shape[1::-1] / (camera.width, camera.height)
    columns, rows = pixels.astype(int).T
    more = vars(XFEAT.extract(grey, camera, learned)).values() if learned else ()
    picture = Picture.of(grey, camera, features)
    return image[rows, columns, ::-1], *vars(picture).values(), *vars(features).values(), *more
