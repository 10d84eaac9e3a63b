"""One client's session: each keyframe is searched for, and the last few are registered to the map together.

The "belief" is the `world_from_local` that the client sends once it has one. All state can be rebuilt from
the client's later requests, so a session may move to another server.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from loc_server.dead_reckoning import LastFix
from loc_server.focal_tracking import FocalTracker
from loc_server.match_cache import MatchCache
from loc_server.registration import Registration, Tracks, refine, register
from loc_server.search.estimation.priors import intrinsics_prior
from loc_server.search.extraction import StrategyMemory
from loc_server.search.locator import Locates, Locator
from loc_server.search.query import Located, Query
from loc_server.search.retrieval.place_filter import Particles, PlaceFilter
from loc_server.settings import RegistrationSettings
from slam_core.arrays import rank_in_group
from slam_core.estimation.resection import Resection
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.runtime.stopwatch import Stopwatch
from slam_core.wire.messages import Anchors, CoarsePosition, Fix, KeyframeAnswer, KeyframeRequest

MAX_ANCHORS = 300  # In one answer. More cost bandwidth and the client's bundle adjustment time.
_ANCHOR_GRID = 0.08  # The cell of the grid that anchors are spread over, in normalized coordinates: 40 px.
_SEEDED_GATES = (3, 1)  # A similarity that starts at a fix needs only two refinement steps.
_DEFAULTS = RegistrationSettings()


@dataclass
class SessionState:
    """What a session keeps from one keyframe to the next. It pickles, so any worker can go on with it."""

    matches: MatchCache = field(default_factory=MatchCache)
    strategies: StrategyMemory = field(default_factory=StrategyMemory)
    unanchored: list[int] = field(default_factory=list)
    """The window's keyframes that had no fix, and whose inliers have not yet been sent as anchors."""
    focal: FocalTracker = field(default_factory=FocalTracker)
    particles: Particles | None = None
    last_filtered: int = -1
    """The last keyframe that the place filter saw."""
    hint: CoarsePosition | None = None
    last_fix: LastFix | None = None
    recent: Rigid | None = None
    since_fix: int = 0
    """The pose of the last fix that was given, and the keyframes since. It is dropped after a few."""
    guided_fixes: int = 0
    """Since the belief last passed a check."""
    was_checked: bool = False


class SessionLocalizer:
    def __init__(
        self,
        locates: Locates,
        locator: Locator,
        state: SessionState | None = None,
        settings: RegistrationSettings = _DEFAULTS,
    ) -> None:
        """`locates` runs the locator's searches, here or on a cluster."""
        self._locates = locates
        self._locator = locator
        self._settings = settings
        self.state = state or SessionState()

    def localize(self, request: KeyframeRequest, crowded: bool = False) -> KeyframeAnswer:
        """Answer a keyframe. If `crowded`, others wait for a worker, so costly fallbacks run less often."""
        state = self.state
        if state.last_fix and state.last_fix.keyframe_id not in request.poses:
            state.last_fix = None
        image = request.image
        alone = intrinsics_prior(image.camera, not image.estimate_focal, self._locator.atlas.cameras)
        query = replace(_query(request, state, crowded), intrinsics=state.focal.prior(image, alone))
        located = self._locate(query)
        watch = Stopwatch()
        if camera := _camera_of(located, self._locator.settings.ample_chance):
            state.focal.update(image, camera.correction)
        answer = replace(unanswered(request), focal_factor=state.focal.factor(request.image))
        if objection := self._focal_objection(request) or self._doubt(request, located):
            answer = replace(answer, reason=objection)
        else:
            answer = self._register(request, located, replace(answer, reason=located.reason))
        if located.strategy and located.fix:
            pose = located.fix.world_from_camera
            state.last_fix = LastFix(
                request.keyframe_id, pose, float(np.median(located.matches.depths(pose)))
            )
        state.since_fix = 0 if answer.fix else state.since_fix + 1
        if answer.fix or state.since_fix > self._settings.recent_keyframes:
            state.recent = answer.fix.world_from_camera if answer.fix else None
        state.strategies.record((answer.fix or located.fix) is not None, located.strategy)
        state.hint = None if answer.fix else self._filter_places(request, located)
        timings = replace(
            located.timings, register_ms=watch.lap_ms(), cpu_ms=located.timings.cpu_ms + watch.cpu_ms
        )
        return replace(answer, timings=timings, coarse=state.hint)

    def _locate(self, query: Query) -> Located:
        """Search near the belief, but now and then check it by a search of the whole map.

        Otherwise a look-alike place would confirm a wrong belief for ever. If the check contradicts the
        belief, the next keyframe is checked too, since a client needs two contradicting fixes to give it up.
        """
        state = self.state
        settings = self._settings
        interval = settings.check_every_fixes if state.was_checked else settings.first_check_fixes
        if query.expected is None or state.guided_fixes < interval:
            located = self._locates.locate(query)
            state.guided_fixes += query.expected is not None and located.fix is not None
            return located
        located = self._locates.locate(replace(query, expected=None, recent=None, fallback_index=None))
        if located.fix is None:
            guided = self._locates.locate(query)
            located = replace(guided, timings=guided.timings + located.timings)
        elif (
            np.median(located.matches.errors(query.expected))
            >= settings.max_check_error_thresholds * located.threshold
        ):
            return located
        state.guided_fixes = 0
        state.was_checked = True
        return located

    def _filter_places(self, request: KeyframeRequest, located: Located) -> CoarsePosition | None:
        """Step the particle filter over retrieval scores, for places that one image cannot settle."""
        if located.global_descriptor is None:
            return None
        state = self.state
        state.particles = state.particles or Particles(np.random.default_rng(self._locator.settings.seed))
        previous = request.poses.get(state.last_filtered)
        state.last_filtered = request.keyframe_id
        motion = previous.inverse() @ request.poses[request.keyframe_id] if previous else None
        metric = request.metric and self._locator.atlas.frame.metric
        places = PlaceFilter(self._locator.place_model, state.particles)
        return places.step(motion, request.prior.up_in_camera, metric, located.global_descriptor)

    def _focal_objection(self, request: KeyframeRequest) -> str:
        """Why the keyframe's rays cannot be used under the client's focal length, or an empty string."""
        focal = self.state.focal
        factor = focal.factor(request.image) or 1.0
        if abs(factor - 1) <= self._settings.max_focal_error:
            return "the focal length seems to have changed, and is being checked" if focal.candidate else ""
        sent_px = request.image.camera.focal_px
        return (
            f"the focal length is being estimated: it is about {factor * sent_px:.0f} px, not {sent_px:.0f}"
        )

    def _doubt(self, request: KeyframeRequest, located: Located) -> str:
        """Withhold a doubtful fix from a client that has no pose, unless the last fix bears it out."""
        fix = located.fix
        if (
            request.world_from_local
            or not fix
            or (fix.confidence or 1) >= self._settings.min_first_confidence
        ):
            return ""
        last = self.state.last_fix
        if last and last.leads_to(request, fix.world_from_camera):
            return ""
        return "one image matches the map, but not surely: keep looking round"

    def _register(self, request: KeyframeRequest, located: Located, answer: KeyframeAnswer) -> KeyframeAnswer:
        """Add the keyframe's matches to the window, and the fix, similarity and anchors to the answer."""
        settings = self._settings
        matches = located.matches
        if located.fix:
            matches = matches.as_exact_points(located.fix.world_from_camera)
        self.state.matches.add(request.keyframe_id, matches, settings.window_keyframes)
        tracks = self.state.matches.seen_from(request.poses)
        found = self._similarity_of_window(request, located, tracks)
        if found and found.orientation_sigma_deg > settings.max_orientation_sigma_deg:
            found = None
        fix = located.fix or (fix_from_window(request, tracks, found, settings) if found else None)
        if fix is None:
            self.state.unanchored = [*self.state.unanchored, request.keyframe_id][
                -settings.window_keyframes :
            ]
            return answer
        return replace(
            answer,
            fix=fix,
            reason="",
            world_from_local=similarity_to_send(request, fix, tracks, found, settings),
            anchors=self._anchors(request.keyframe_id, located, tracks, found),
        )

    def _similarity_of_window(
        self, request: KeyframeRequest, located: Located, tracks: Tracks
    ) -> Registration | None:
        """Register the window, from the first of three starts that works.

        These are the keyframe's fix with a rough scale, RANSAC over triangulated points, and the belief.
        Only RANSAC needs points that several keyframes see.
        """
        settings = self._settings
        search = self._locator.settings
        belief = request.world_from_local
        last = self.state.last_fix
        pose = located.fix.world_from_camera if located.fix else None
        if pose and (scale := belief.scale if belief else last and last.scale_to(request, pose)):
            start = Similarity.between(pose, request.poses[request.keyframe_id], scale)
            found = refine(tracks, start, located.threshold, _SEEDED_GATES)
            if found and found.inliers.mean() > settings.min_seeded_inlier_share:
                return found
        found = register(
            tracks, located.threshold, search.min_inliers, settings.min_parallax_deg, search.seed
        )
        if belief and not (
            found and len(_own_inliers(request, tracks, found)) >= settings.min_keyframe_inliers
        ):
            near = refine(tracks, belief, located.threshold)
            return near if near and near.distinct_points(tracks) >= search.min_inliers else found
        return found

    def _anchors(
        self, keyframe_id: int, located: Located, tracks: Tracks, found: Registration | None
    ) -> Anchors:
        """The inliers of this keyframe and of the unanchored ones, spread over the image, precise first."""
        chosen = (tracks.keyframes == keyframe_id) & (located.fix is not None)
        if found:
            chosen |= found.inliers & np.isin(tracks.keyframes, [*self.state.unanchored, keyframe_id])
            self.state.unanchored.clear()
        seen = tracks[chosen]
        cells = np.floor(seen.rays / _ANCHOR_GRID).astype(np.int64) @ (1, 1000)
        best_first = np.lexsort((seen.sigmas, rank_in_group(cells, seen.sigmas)))
        return Anchors(seen.keyframes, seen.rays, seen.sigmas, seen.points_in_world)[best_first[:MAX_ANCHORS]]


def unanswered(request: KeyframeRequest) -> KeyframeAnswer:
    """An answer that names its request and says nothing else."""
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
        fallback_index=state.strategies.fallback_index(crowded),
        sigmas=request.sigmas,
        guesses=state.last_fix.guesses(request) if state.last_fix and not belief else (),
        coarse_first=state.strategies.coarse_first,
        recent=state.recent,
    )


def _camera_of(located: Located, ample_chance: float) -> Resection | None:
    """The fix's camera, or that of a refused pose whose matches are no accident even so."""
    best = located.verdict.best if located.verdict else None
    if best and not located.camera and replace(best.evidence, surprise=0.0).doubt.chance < ample_chance:
        return best.camera
    return located.camera


def _own_inliers(request: KeyframeRequest, tracks: Tracks, found: Registration) -> Tracks:
    return tracks[found.inliers & (tracks.keyframes == request.keyframe_id)]


def fix_from_window(
    request: KeyframeRequest, tracks: Tracks, found: Registration, settings: RegistrationSettings
) -> Fix | None:
    """The pose of a keyframe that has too few matches for a fix of its own, from the window's similarity."""
    if len(own := _own_inliers(request, tracks, found)) < settings.min_keyframe_inliers:
        return None
    pose = found.world_from_local.move(request.poses[request.keyframe_id])
    depth = float(np.median(np.linalg.norm(own.points_in_world - pose.translation, axis=1)))
    lever_arm = math.dist(pose.translation, found.world_from_local.apply(tracks.centres.mean(axis=0)))
    # The sigmas take all observations as independent, but those of one point share its error in the map.
    inflation = math.sqrt(found.inliers.sum() / found.distinct_points(tracks))
    sigma_deg = inflation * found.orientation_sigma_deg
    sigma = math.hypot(
        inflation * found.position_sigma, lever_arm * found.scale_sigma, depth * math.radians(sigma_deg)
    )
    is_precise = math.degrees(sigma / depth) < settings.max_window_fix_sigma_deg
    return Fix(pose, len(own), sigma, sigma_deg) if is_precise else None


def similarity_to_send(
    request: KeyframeRequest,
    fix: Fix,
    tracks: Tracks,
    found: Registration | None,
    settings: RegistrationSettings,
) -> Similarity | None:
    """The window's similarity, if its scale is precise and it explains half of this keyframe's inliers.

    Otherwise a metric client gets the rigid transform through the fix, and any other gets none.
    """
    if (
        found
        and found.scale_sigma <= settings.max_scale_sigma
        and len(_own_inliers(request, tracks, found)) >= min(fix.inliers, MAX_ANCHORS) / 2
    ):
        return found.world_from_local
    if request.metric:
        return Similarity.between(fix.world_from_camera, request.poses[request.keyframe_id], 1.0)
    return None
