"""The input and the result of a search for one image."""

from __future__ import annotations

from dataclasses import dataclass, field

from loc_server.search.estimation.camera import CameraSolver
from loc_server.search.estimation.priors import CALIBRATED
from loc_server.search.estimation.verification import Verdict
from loc_server.search.extraction import Strategy
from loc_server.search.matching.matches import Matches
from loc_server.search.pose import pose_sigmas
from slam_core.arrays import Floats
from slam_core.estimation.intrinsics import IntrinsicsPrior
from slam_core.estimation.resection import Resection
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import CoarsePosition, Fix, Jpeg, Localization, PoseSigmas, Prior


@dataclass(frozen=True, eq=False)
class Query:
    """An image, and what its sensors and its session already know about it."""

    image: Jpeg
    prior: Prior = field(default_factory=Prior)
    expected: Rigid | None = None
    """The world-from-camera pose that the session's own tracking gives, once it is registered."""
    hint: CoarsePosition | None = None
    """The place filter's position from the session's earlier images."""
    first: Strategy | None = None
    """The strategy to try first, as it localized the previous image."""
    is_keyframe: bool = False
    """A keyframe skips the expensive fallbacks, since a session soon sends another."""
    fallback_index: int | None = None
    """Grants a keyframe one expensive fallback after all: this is its place in their rotation."""
    sigmas: PoseSigmas | None = None
    """The uncertainty of `expected`."""
    guesses: tuple[Rigid, ...] = ()
    """Without `expected`: poses dead-reckoned from the last fix, at which patch alignment is tried."""
    coarse_first: bool = True
    """Without `expected`: whether to try SIFT on a small image first, and refine its pose by patches."""
    recent: Rigid | None = None
    """The session's last fix, if that was only a few keyframes ago. It outlasts a restart of the tracker."""
    neighbour: Rigid | None = None
    """The pose of a nearby frame of the same recording. It only suggests where to look."""
    intrinsics: IntrinsicsPrior | None = None
    """What is known of the image's camera. By default, it is a guess or a calibration, as the image says."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Located(Localization):
    """A search's answer, with what a session needs to register its keyframes."""

    matches: Matches = field(default_factory=Matches.none)
    """The fix's inliers. Without a fix, the best matches, which may add up with other keyframes' to one."""
    threshold: float = 0.0
    """The largest reprojection error of an inlier, in normalized image coordinates."""
    camera: Resection | None = None
    """The fix's pose with the intrinsics that were estimated with it."""
    verdict: Verdict | None = None
    """On the best pose that features gave, also if that is no fix."""
    global_descriptor: Floats | None = None
    """For the place filter. Only a failed search in a map of several cells, or of none, computes it."""
    strategy: Strategy | None = None
    """The strategy that found the fix. None if patch alignment did, with no features."""

    @staticmethod
    def at(camera: Resection, inliers: Matches, confidence: float, solver: CameraSolver) -> Located:
        """The answer with a fix."""
        camera = solver.final(inliers, camera)
        sigmas = pose_sigmas(inliers, camera)
        is_given = not camera.correction.is_significant and solver.prior is CALIBRATED
        return Located(
            fix=Fix(camera.pose, len(inliers), sigmas.position, sigmas.orientation_deg, confidence),
            focal_factor=None if is_given else camera.correction.focal_factor,
            matches=inliers,
            threshold=solver.threshold,
            camera=camera,
        )
