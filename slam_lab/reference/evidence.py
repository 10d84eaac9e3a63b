"""The visual measurements of a recording, gathered in one pass: SLAM tracks, and matches to the map."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from loc_server.search.locator import Locator
from map_builder.matching.descriptors import match_descriptors
from map_builder.structure.settings import TriangulationSettings
from map_builder.structure.triangulation import triangulate_at_poses
from map_builder.views.features import ViewFeatures
from slam_client.engines.interface import FinalPose
from slam_client.engines.slam.history import History
from slam_client.engines.slam.settings import SlamEngineSettings
from slam_client.mapping.local_map import LocalMap
from slam_client.mapping.mapper import Mapper
from slam_client.playback.pacing import Playback
from slam_client.sessions.session import TRACKED_PIXELS
from slam_client.settings import ClientSettings
from slam_client.sparse_map import Measurements
from slam_client.tracking.tracker import Tracker
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.features.extractor import Features
from slam_core.features.sift import SIFT
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.maps.reconstruction import Reconstruction
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import THREADS
from slam_io.recordings.recording import Recording

_SIFT_NEIGHBOURS = (1, 3)  # Each keyframe is matched with those this many keyframes later.


@dataclass(frozen=True, eq=False)
class MapMatch:
    """A keyframe's fix in the map, with its inliers."""

    world_from_camera: Rigid
    inliers: Correspondences


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that tracking and localizing a recording measured."""

    camera: Camera
    times_s: list[float]
    """The time of every frame, tracked or not."""
    poses: dict[float, FinalPose]
    """The final SLAM pose of each tracked frame, by its time."""
    seen: dict[float, Measurements]
    """The points that each tracked frame observed, by its time."""
    slam: LocalMap
    keyframe_times_s: dict[int, float]
    features: dict[int, Features]
    matches: dict[int, MapMatch]
    """The fix of each keyframe that was localized, by its id."""


def gather(recording: Recording, locator: Locator, progress: Progress) -> Evidence:
    """Run SLAM over the recording in lockstep, then localize each keyframe and extract its SIFT features."""
    camera = next(iter(recording)).camera.within(TRACKED_PIXELS)
    settings = ClientSettings(pace="lockstep", max_keyframes=min((recording.length or 0) + 40, 3000))
    tracker = Tracker(camera, settings)
    mapper = Mapper(camera, settings)
    history = History(SlamEngineSettings(resolved_frames=10**9))
    times_s = []
    seen = {}
    keyframes = {}
    for frame, image in progress.over(Playback(recording, realtime=False), "Tracking", recording.length):
        times_s.append(frame.time_s)
        if step := tracker.track(camera.fit(image), frame.time_s):
            history.add(frame.time_s, step)
            seen[frame.time_s] = step.seen
            if step.keyframe:
                keyframes[step.keyframe.id] = (frame.time_s, step.keyframe.image, frame.prior)
                mapper.insert(step.keyframe)
                tracker.map.adopt(snapshot := mapper.snapshot())
                history.follow(snapshot)
    poses = {pose.time_s: pose for pose in history.replay(mapper.finish())}
    kept = mapper.map.keyframes.ids.tolist()

    def examine(number: int) -> tuple[Features, MapMatch | None]:
        _, image, prior = keyframes[number]
        found = locator.localize(image, camera, prior)
        match = MapMatch(found.fix.world_from_camera, found.matches) if found.fix else None
        return SIFT.extract(image, camera, locator.settings.sift), match

    examined = dict(
        zip(kept, progress.over(THREADS.map(examine, kept), "Matching to the map", len(kept)), strict=True)
    )
    matches = {number: match for number, (_, match) in examined.items() if match}
    features = {number: found for number, (found, _) in examined.items()}
    keyframe_times_s = {number: keyframes[number][0] for number in kept}
    return Evidence(camera, times_s, poses, seen, mapper.map, keyframe_times_s, features, matches)


def sift_tracks(evidence: Evidence, keyframes: list[int], poses: list[Rigid]) -> Reconstruction:
    """Triangulate SIFT tracks between keyframes. They link keyframes across blur that ends patch tracks."""
    images = []
    for number in keyframes:
        features = evidence.features[number]
        features = replace(features, rays=evidence.slam.global_shutter_rays(number, features.pixels))
        images.append(
            ViewFeatures("", 0.0, evidence.camera, features, np.zeros((len(features), 3), np.uint8), SIFT)
        )
    pairs = [(first, first + step) for step in _SIFT_NEIGHBOURS for first in range(len(images) - step)]
    found = THREADS.map(
        partial(match_descriptors, SIFT),
        ((images[a].features.descriptors, images[b].features.descriptors) for a, b in pairs),
    )
    return triangulate_at_poses(images, poses, dict(zip(pairs, found, strict=True)), TriangulationSettings())
