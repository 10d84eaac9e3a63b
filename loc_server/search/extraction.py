"""Extracting a query's features: the strategies, the order in which they are tried, and their results."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from loc_server.search.retrieval.atlas import Atlas
from loc_server.search.retrieval.views import Retrieval
from slam_core.arrays import Floats, Image
from slam_core.features.extractor import ExtractionSettings, Features
from slam_core.features.roll import image_roll_deg
from slam_core.geometry.camera import Camera

_COARSE_SIFT = ExtractionSettings(max_pixels=43_000, max_features=400)
"""Enough for a rough pose, which patch alignment then refines."""
_GUIDED_SIFT = ExtractionSettings(max_pixels=130_000, max_features=800)
"""Enough for guided matching, when the session already has a pose."""
_DETAILED_SIFT = ExtractionSettings(max_pixels=480_000, max_features=6000, faint=True)
"""For images that show little of the map, or show it in shadow."""
_USUAL_LEARNED = ExtractionSettings(max_pixels=230_000, max_features=1200)
"""XFeat at a strategy's scale of 1."""
_MAX_LEARNED_ZOOM = 1.4
"""The change of scale that XFeat's descriptors survive."""
_MIN_FOCAL_PX = 380.0
"""An image is not shrunk below this focal length, as coarser pixels make a wide lens's pose less exact."""
_FORGET_EVERY = 8
"""After this many fixes, or failures in a row, the search starts again with the usual SIFT."""
_CROWDED_FALLBACK_EVERY = 4
"""While other sessions wait for a core, one in this many failed keyframes tries an expensive fallback."""


@dataclass(frozen=True)
class Strategy:
    """One way of extracting features from a query."""

    learned: bool
    """XFeat if true, and otherwise SIFT."""
    scale: float = 1.0
    """The image's sides over their usual length. SIFT has one coarse size below 1, and one detailed above."""
    turn_deg: float = 0.0
    """A rotation of the image, in addition to the one that makes it upright by gravity."""

    def settings(
        self, camera: Camera, usual_sift: ExtractionSettings, roll_deg: float, guided: bool
    ) -> ExtractionSettings:
        """The extractor's settings for this camera. `guided` says that the pose is roughly known."""
        pixels = camera.width * camera.height
        if self.learned:
            pixels = round(min(pixels, _USUAL_LEARNED.max_pixels) * self.scale**2)
            return ExtractionSettings(
                min_pixels=pixels,
                max_pixels=max(pixels, 64 * 64),
                max_features=max(round(_USUAL_LEARNED.max_features * self.scale**2), 50),
                roll_deg=(roll_deg + self.turn_deg) % 360,
            )
        if self.scale > 1:
            return _DETAILED_SIFT
        if self.scale < 1:
            return _COARSE_SIFT
        if guided:
            return _GUIDED_SIFT
        wide = min(pixels * (_MIN_FOCAL_PX / camera.focal_px) ** 2, _DETAILED_SIFT.max_pixels)
        growth = float(np.clip(min(wide, pixels) / usual_sift.max_pixels, 1, None))
        return ExtractionSettings(
            max_pixels=round(usual_sift.max_pixels * growth),
            max_features=round(usual_sift.max_features * growth),
        )


SIFT_COARSE = Strategy(learned=False, scale=0.5)
SIFT_USUAL = Strategy(learned=False)
LEARNED_USUAL = Strategy(learned=True)
SIFT_DETAILED = Strategy(learned=False, scale=2.0)
_FALLBACKS = (SIFT_DETAILED, Strategy(learned=True, scale=1.4))
"""Both kinds of feature in more detail, for an image in which the map is small or far away."""
_QUARTER_TURNS = tuple(Strategy(learned=True, scale=0.8, turn_deg=turn) for turn in (90, 270, 180))
"""XFeat fails beyond about 30 degrees of roll, so without gravity the image is also tried on each side."""


def escalation(first: Strategy | None, knows_gravity: bool) -> list[Strategy]:
    """All strategies, in the order in which a single image tries them: `first`, then the cheapest."""
    turns = () if knows_gravity else _QUARTER_TURNS
    return list(dict.fromkeys([first or SIFT_USUAL, SIFT_USUAL, LEARNED_USUAL, *_FALLBACKS, *turns]))


def keyframe_escalation(
    first: Strategy | None, fallback_index: int | None, knows_gravity: bool
) -> list[Strategy]:
    """The strategies that a keyframe tries: the two usual ones, and one expensive fallback at most.

    `fallback_index` picks the fallback in rotation, so that successive keyframes try them all and no answer
    is late. If `first` is itself a fallback, it replaces the usual ones.
    """
    ladder = [first] if first and first in _FALLBACKS else [first or SIFT_USUAL, SIFT_USUAL, LEARNED_USUAL]
    if fallback_index is not None:
        fallbacks = _FALLBACKS if knows_gravity else _FALLBACKS + _QUARTER_TURNS
        ladder.append(fallbacks[fallback_index % len(fallbacks)])
    return list(dict.fromkeys(ladder))


class StrategyMemory:
    """Remembers which strategy localized a camera's last image, so that its next image tries that first.

    The usual SIFT is the most exact for its cost, so the memory is cleared regularly to give it another try.
    """

    def __init__(self) -> None:
        self.first: Strategy | None = None
        self._fixes = 0
        self._failures_in_a_row = 0

    @property
    def coarse_first(self) -> bool:
        """Whether SIFT on a small image is worth trying: the last image did not fail or need a fallback."""
        return not self._failures_in_a_row and self.first in (None, SIFT_USUAL)

    def fallback_index(self, crowded: bool) -> int | None:
        """The next keyframe's place in the rotation of expensive fallbacks, or None if it gets none."""
        if not crowded:
            return self._failures_in_a_row
        index, rest = divmod(self._failures_in_a_row, _CROWDED_FALLBACK_EVERY)
        return index if rest == 1 else None

    def record(self, fixed: bool, worked: Strategy | None) -> None:
        """Note an image's result. `worked` is None after a failure, and after a fix by patches alone."""
        self._failures_in_a_row = 0 if fixed else self._failures_in_a_row + 1
        if worked:
            self._fixes += 1
            self.first = worked if self._fixes % _FORGET_EVERY else None
        elif self._failures_in_a_row % _FORGET_EVERY == _FORGET_EVERY - 1:
            self.first = None


@dataclass(frozen=True, eq=False)
class QueryFeatures:
    """The local features that one strategy extracted, and the global descriptor that goes with them."""

    features: Features
    learned: bool
    grey: Image
    retrieval: Retrieval
    is_turned: bool = False
    """Whether they are of the image on its side, or upside down."""

    @cached_property
    def global_descriptor(self) -> Floats:
        """The image's descriptor in the retrieval index for this kind of feature."""
        return self.retrieval.index(self.learned).describe(self.grey, self.features.descriptors)

    @cached_property
    def similarity(self) -> float:
        """The cosine between the image's global descriptor, before its PCA, and the most similar view's."""
        return self.retrieval.index(self.learned).best_similarity(self.grey, self.features.descriptors)


class QueryImage:
    """A query's image. It extracts each strategy's features once, when they are first asked for."""

    def __init__(
        self,
        grey: Image,
        camera: Camera,
        up_in_camera: Floats | None,
        guided: bool,
        atlas: Atlas,
        zoom: float,
    ) -> None:
        """`guided` says that the pose is roughly known, so that fewer features will do.

        `zoom` is how many times narrower the view is than the map's. XFeat knows one scale, so it is undone.
        """
        self._zoom = zoom if zoom > _MAX_LEARNED_ZOOM else 1.0
        self.grey = grey
        self.camera = camera
        self.up_in_camera = up_in_camera
        self.extract_ms = 0.0
        self._guided = guided
        self._atlas = atlas
        self._extracted: dict[Strategy, QueryFeatures] = {}

    @property
    def most_features(self) -> int:
        """The largest number of features that any strategy has found so far."""
        return max((len(each.features) for each in self._extracted.values()), default=0)

    def has(self, strategy: Strategy) -> bool:
        """Whether that strategy's features have been extracted already."""
        return strategy in self._extracted

    def features(self, strategy: Strategy) -> QueryFeatures:
        if strategy not in self._extracted:
            started_s = time.perf_counter()
            atlas = self._atlas
            roll_deg = image_roll_deg(self.up_in_camera)
            scaled = replace(strategy, scale=strategy.scale / self._zoom) if strategy.learned else strategy
            settings = scaled.settings(self.camera, atlas.settings.sift, roll_deg, self._guided)
            extractor = (strategy.learned and atlas.learned_extractor) or atlas.store.extractor
            features = extractor.extract(self.grey, self.camera, settings)
            self._extracted[strategy] = QueryFeatures(
                features, strategy.learned, self.grey, atlas.retrieval, bool(strategy.turn_deg)
            )
            self.extract_ms += 1000 * (time.perf_counter() - started_s)
        return self._extracted[strategy]
