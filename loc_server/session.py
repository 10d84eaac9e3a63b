"""What the server does for one client. All of it can be rebuilt from that client's requests."""

import math
from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from loc_server.dead_reckoning import LastFix
from loc_server.match_cache import WINDOW, MatchCache
from loc_server.registration import Registration, Tracks, refine, register
from loc_server.search.estimation.focal import FocalEstimate
from loc_server.search.extraction import StrategyMemory
from loc_server.search.locator import Locates, Locator
from loc_server.search.query import Located, Query
from loc_server.search.retrieval.place_filter import Particles, PlaceFilter
from slam_core.arrays import rank_in_group
from slam_core.geometry.transforms import Similarity
from slam_core.runtime.stopwatch import Stopwatch
from slam_core.wire.messages import Anchors, CoarsePosition, Fix, KeyframeAnswer, KeyframeRequest

MAX_ANCHORS = 300
_MAX_SCALE_SIGMA = 0.02
_MAX_SIGMA_DEG, _MAX_WEAK_SIGMA_DEG = 0.4, 1.0
_MIN_OWN_INLIERS = 8  # For a keyframe to count as placed by its neighbours' similarity.
_FOCAL_TOLERANCE = 0.03
_FIRST_CHECK, _CHECK_EVERY = 16, 32  # A check costs as much as ten aligned keyframes.
_AGREEMENT = 2.0  # Times the inlier threshold.
_BRIEF_GATES, _EXPLAINED_SHARE = (3, 1), 0.75
_SPREAD_CELL = 0.08  # In rays: about 40 px.


@dataclass
class SessionState:
    """What a session keeps from one keyframe to the next. It pickles, so any worker can go on with it."""

    matches: MatchCache = field(default_factory=MatchCache)
    strategies: StrategyMemory = field(default_factory=StrategyMemory)
    unanchored: deque[int] = field(default_factory=lambda: deque(maxlen=WINDOW))
    focals: deque[FocalEstimate] = field(default_factory=lambda: deque(maxlen=30))
    particles: Particles | None = None
    filtered: int = -1
    """The last keyframe that the place filter saw."""
    hint: CoarsePosition | None = None
    last_fix: LastFix | None = None
    until_check: int = _FIRST_CHECK
    """Fixes that may still rest on the client's belief, before a keyframe is searched without it."""


class SessionLocalizer:
    def __init__(self, locates: Locates, locator: Locator, state: SessionState | None = None) -> None:
        """`locates` does the locator's heavy work, here or on a cluster."""
        self._locates, self._locator, self._settings = locates, locator, locator.settings
        self.state = state or SessionState()

    def localize(self, request: KeyframeRequest, crowded: bool = False) -> KeyframeAnswer:
        """`crowded` says that other sessions wait for a core, so a costly search is rarely made."""
        state = self.state
        if state.last_fix and state.last_fix.keyframe_id not in request.poses:
            state.last_fix = None
        located = self._locate(_query(request, state, crowded))
        watch = Stopwatch()
        answer = self._register(request, located)
        if located.strategy and located.fix:
            pose = located.fix.world_from_camera
            state.last_fix = LastFix(
                request.keyframe_id, pose, float(np.median(located.matches.depths(pose)))
            )
        state.strategies.record((answer.fix or located.fix) is not None, located.strategy)
        state.hint = None if answer.fix else self._filter_places(request, located)
        timings = replace(
            located.timings, register_ms=watch.lap_ms(), cpu_ms=located.timings.cpu_ms + watch.cpu_ms
        )
        return replace(answer, timings=timings, coarse=state.hint)

    def _locate(self, query: Query) -> Located:
        """Search round the belief, but now and then without it: a look-alike would confirm it for ever.

        If that search contradicts the belief, the next keyframe gets one too, as a client waits for two.
        """
        state = self.state
        if query.expected is None or state.until_check > 0:
            located = self._locates.locate(query)
            state.until_check -= query.expected is not None and located.fix is not None
            return located
        free = self._locates.locate(replace(query, expected=None, costly_turn=None))
        if free.fix is None:
            state.until_check, guided = _CHECK_EVERY, self._locates.locate(query)
            return replace(guided, timings=guided.timings + free.timings)
        agrees = np.median(free.matches.errors(query.expected)) < _AGREEMENT * free.threshold
        state.until_check = _CHECK_EVERY if agrees else 0
        return free

    def _filter_places(self, request: KeyframeRequest, located: Located) -> CoarsePosition | None:
        """Where single images do not settle the place, the place filter runs."""
        if located.global_descriptor is None:
            return None
        state = self.state
        state.particles = state.particles or Particles(np.random.default_rng(self._settings.seed))
        previous, state.filtered = request.poses.get(state.filtered), request.keyframe_id
        motion = previous.inverse() @ request.poses[request.keyframe_id] if previous else None
        metric = request.metric and self._locator.atlas.frame.metric
        places = PlaceFilter(self._locator.place_model, state.particles)
        return places.step(motion, request.prior.up_in_camera, metric, located.global_descriptor)

    def _register(self, request: KeyframeRequest, located: Located) -> KeyframeAnswer:
        answer = replace(
            unanswered(request), reason=located.reason, focal_factor=self._focal_factor(request, located)
        )
        if abs((answer.focal_factor or 1) - 1) > _FOCAL_TOLERANCE:
            return replace(answer, reason="the focal length is being estimated")
        self.state.matches.add(request.keyframe_id, located.matches)
        tracks = self.state.matches.seen_from(request.poses)
        found = self._similarity_of_window(request, located, tracks)
        if found and found.orientation_sigma_deg > _MAX_SIGMA_DEG:
            found = None
        fix = located.fix or (_fix_by_neighbours(request, tracks, found) if found else None)
        if fix is None:
            self.state.unanchored.append(request.keyframe_id)
            return answer
        return replace(
            answer,
            fix=fix,
            reason="",
            world_from_local=_similarity(request, fix, tracks, found),
            anchors=self._anchors(request.keyframe_id, located, tracks, found),
        )

    def _similarity_of_window(
        self, request: KeyframeRequest, located: Located, tracks: Tracks
    ) -> Registration | None:
        """From a rough scale and the fix if those lead to the matches, which need then not triangulate."""
        belief, least, last = request.world_from_local, self._settings.min_inliers, self.state.last_fix
        pose = located.fix.world_from_camera if located.fix else None
        if pose and (scale := belief.scale if belief else last and last.scale_to(request, pose)):
            start = Similarity.between(pose, request.poses[request.keyframe_id], scale)
            found = refine(tracks, start, located.threshold, _BRIEF_GATES)
            if found and found.inliers.mean() > _EXPLAINED_SHARE:
                return found
        found = register(tracks, located.threshold, least, self._settings.seed)
        if belief and not (found and len(_own_inliers(request, tracks, found)) >= _MIN_OWN_INLIERS):
            near = refine(tracks, belief, located.threshold)
            return near if near and near.distinct_points(tracks) >= least else found
        return found

    def _anchors(
        self, keyframe_id: int, located: Located, tracks: Tracks, found: Registration | None
    ) -> Anchors:
        """This keyframe's inliers, and those of earlier keyframes that only now have any."""
        chosen = (tracks.keyframes == keyframe_id) & (located.fix is not None)
        if found:
            chosen |= found.inliers & np.isin(tracks.keyframes, [*self.state.unanchored, keyframe_id])
            self.state.unanchored.clear()
        seen = tracks[chosen]
        squares = np.floor(seen.rays / _SPREAD_CELL).astype(np.int64) @ (1, 1000)
        best_first = np.lexsort((seen.sigmas, rank_in_group(squares, seen.sigmas)))
        return Anchors(seen.keyframes, seen.rays, seen.sigmas, seen.points_in_world)[best_first[:MAX_ANCHORS]]

    def _focal_factor(self, request: KeyframeRequest, located: Located) -> float | None:
        """The mean of the session's estimates, kept in long sides, as images may be resized or turned."""
        camera = request.image.camera
        assumed = camera.focal_px / max(camera.width, camera.height)
        if located.focal:
            self.state.focals.append(replace(located.focal, factor=located.focal.factor * assumed))
        if not (request.image.estimate_focal and self.state.focals):
            return None
        factors, weights = np.array([(focal.factor, focal.sigma**-2) for focal in self.state.focals]).T
        return float(np.average(factors, weights=weights) / assumed)


def unanswered(request: KeyframeRequest) -> KeyframeAnswer:
    return KeyframeAnswer(
        request_id=request.request_id, keyframe_id=request.keyframe_id, local_map_id=request.local_map_id
    )


def _query(request: KeyframeRequest, state: SessionState, crowded: bool) -> Query:
    belief = request.world_from_local
    return Query(
        request.image,
        request.prior,
        belief.move(request.poses[request.keyframe_id]) if belief else None,
        state.hint,
        state.strategies.first,
        is_keyframe=True,
        costly_turn=state.strategies.costly_turn(crowded),
        sigmas=request.sigmas,
        guesses=state.last_fix.guesses(request) if state.last_fix and not belief else (),
        coarse_first=state.strategies.coarse_first,
    )


def _own_inliers(request: KeyframeRequest, tracks: Tracks, found: Registration) -> Tracks:
    return tracks[found.inliers & (tracks.keyframes == request.keyframe_id)]


def _fix_by_neighbours(request: KeyframeRequest, tracks: Tracks, found: Registration) -> Fix | None:
    """A keyframe's pose from the window's similarity, if enough of its own few matches agree with that."""
    if len(own := _own_inliers(request, tracks, found)) < _MIN_OWN_INLIERS:
        return None
    pose = found.world_from_local.move(request.poses[request.keyframe_id])
    depth = float(np.median(np.linalg.norm(own.points_in_world - pose.translation, axis=1)))
    arm = math.dist(pose.translation, found.world_from_local.apply(tracks.centres.mean(axis=0)))
    repeats = math.sqrt(
        found.inliers.sum() / found.distinct_points(tracks)
    )  # A point's errors do not cancel.
    sigma_deg = repeats * found.orientation_sigma_deg
    sigma = math.hypot(
        repeats * found.position_sigma, arm * found.scale_sigma, depth * math.radians(sigma_deg)
    )
    return (
        Fix(pose, len(own), sigma, sigma_deg) if math.degrees(sigma / depth) < _MAX_WEAK_SIGMA_DEG else None
    )


def _similarity(
    request: KeyframeRequest, fix: Fix, tracks: Tracks, found: Registration | None
) -> Similarity | None:
    """The window's similarity if it fits this keyframe. A metric client needs no window."""
    has_scale = found is not None and found.scale_sigma <= _MAX_SCALE_SIGMA
    if found and has_scale and len(_own_inliers(request, tracks, found)) >= min(fix.inliers, MAX_ANCHORS) / 2:
        return found.world_from_local
    return (
        Similarity.between(fix.world_from_camera, request.poses[request.keyframe_id], 1.0)
        if request.metric
        else None
    )
