"""What a search is asked, and what it answers."""

from __future__ import annotations

from dataclasses import dataclass, field

from loc_server.search.estimation.focal import FocalEstimate
from loc_server.search.matching.matches import Matches
from loc_server.search.strategies import Strategy
from slam_core.arrays import Floats
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import CoarsePosition, Jpeg, Localization, PoseSigmas, Prior


@dataclass(frozen=True, eq=False)
class Query:
    image: Jpeg
    prior: Prior = field(default_factory=Prior)
    expected: Rigid | None = None
    """The world-from-camera pose that the session believes in."""
    hint: CoarsePosition | None = None
    """Where its earlier images suggest that it is."""
    first: Strategy | None = None
    """What worked for its earlier images."""
    is_keyframe: bool = False
    """A keyframe gets only the cheap strategies, as its session's next one is the cheaper try."""
    costly_turn: int | None = None
    """Gives a keyframe one of the costly ones too."""
    sigmas: PoseSigmas | None = None
    """Of `expected`."""
    guesses: tuple[Rigid, ...] = ()
    """Without `expected`: poses that follow from the session's last fix. Only the patches are tried there."""
    coarse_first: bool = False
    """Without `expected`: whether to look for a pose in a small image first, for the patches to confirm."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Located(Localization):
    matches: Matches = field(default_factory=Matches.none)
    """The inliers of the fix. Without one, the best matches, for several keyframes to settle together."""
    threshold: float = 0.0
    """The largest ray error of an inlier."""
    focal: FocalEstimate | None = None
    global_descriptor: Floats | None = None
    """The whole-image descriptor, if it was needed."""
    strategy: Strategy | None = None
    """The one that found the fix. None if the map's patches did, with no features."""
