"""The pipeline from a recording to a map."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from map_builder.building.pipeline import Reconstructor, Solution
from map_builder.building.publishing import Draft, Publisher
from map_builder.checking.omissions import IN_OTHER_MAP, Omission
from map_builder.lenses.at_poses import with_reviewed_focal
from map_builder.matching.matcher import Matcher
from map_builder.matching.pairing import retrieved_pairs
from map_builder.matching.retrieval import Retrieval
from map_builder.matching.tracks import stored_links
from map_builder.metric.measuring import motions_of
from map_builder.placing.georeferencing import Georeferencing
from map_builder.placing.parts import place_parts
from map_builder.posing.given import check_poses, poses_of
from map_builder.structure.triangulation import triangulate_at_poses
from map_builder.surface.adding import add_surface
from map_builder.views.capture import Capture, FrameSampler, with_distinct_names
from map_builder.views.features import ViewFeatures, describe_frames, features_of_views
from map_builder.views.selection import frames_with_poses, is_continuous, select_views
from map_builder.views.tracking import VideoTracking
from slam_core.errors import InputError, MapError
from slam_core.features.extractor import ExtractionSettings
from slam_core.features.network import PlaceNetwork
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid
from slam_core.maps.manifest import Manifest
from slam_core.maps.reconstruction import Reconstruction
from slam_core.runtime.progress import SILENT, Progress
from slam_io.recordings.recording import Frame, Recording


class MapBuilder(Publisher):
    """The stages that every way of making a map shares."""

    def build(
        self,
        recordings: Recording | Sequence[Recording],
        poses: Trajectory | None = None,
        georeferencing: Georeferencing | None = None,
        *,
        all_parts: bool = False,
    ) -> Manifest:
        """Build, check and write the map, then its surface. `all_parts` makes maps of its other parts."""
        recordings = [recordings] if isinstance(recordings, Recording) else recordings
        user_poses = poses is not None
        given = georeferencing or Georeferencing()
        poses, georeferencing = _completed(recordings, poses, given, self.progress)
        needed = (given if self.settings.surface else georeferencing).needed_views
        captures = self.capture_all(recordings, poses, needed)
        georeferencing = replace(georeferencing, motions=motions_of(recordings, captures))
        solution = self.solve(captures, poses)
        placed = place_parts(solution.parts, solution.images, georeferencing, self.progress)
        others = [number for number in range(len(solution.parts)) if number not in placed.kept]
        draft = Draft(
            placed.georeferenced,
            solution.names(placed.kept),
            captures,
            solution.omissions(others, placed.failures),
            solution.loops,
            poses_given=poses is not None,
            frame_is_given=user_poses and not placed.georeferenced.frame.origin,
        )
        manifest = self.publish(draft, solution.images, self.out)
        parts = self._publish_parts(draft, solution, others if all_parts else [])
        self.checkpoints.clear()
        if surface := self.settings.surface:
            manifest = add_surface(self.out, recordings, surface, self.workers, self.progress, given.scans)
            for folder in parts:
                add_surface(folder, recordings, surface, self.workers, self.progress)
        return manifest

    def capture_all(
        self,
        recordings: Sequence[Recording],
        poses: Trajectory | None,
        needed: Sequence[str] = (),
        taken: Iterable[str] = (),
    ) -> list[Capture]:
        """Choose and describe each recording's views, under names that are not `taken`."""
        captures = [self.capture(recording, poses, needed, track=poses is None) for recording in recordings]
        return with_distinct_names(captures, taken)

    def capture(
        self,
        recording: Recording,
        poses: Trajectory | None = None,
        needed: Sequence[str] = (),
        track: bool = False,
    ) -> Capture:
        """Choose and describe one recording's views, in one pass. With `track`, a video is tracked too."""
        if recording.is_live:
            raise InputError(
                "a map is built from a finished recording: save one with `anchorslam track --record`"
            )
        settings = self.settings.views
        is_video = recording.is_video or is_continuous(recording, settings)
        tracking = VideoTracking(settings, self.settings.seed) if track and is_video else None
        sampler = FrameSampler()
        label = "Tracking" if tracking else "Describing views"
        frames = self.progress.over(recording, label, recording.length)
        frames = sampler.frames(frames_with_poses(frames, poses, self.progress) if poses else frames)
        if tracking:
            views = tracking.select_views(frames, needed, self.progress)
        else:
            views = select_views(frames, needed, settings, self.progress)
        sift = settings.tracked_sift if tracking else settings.sift
        if (recording.length or 0) <= settings.few_frames:
            sift = settings.few_views_sift
        images = self.describe(sampler.views(views), sift)
        if not images:
            raise InputError(
                f"{recording.name} has no frame that can be decoded: check that it was copied whole"
            )
        return Capture(
            recording.name,
            images,
            recording.calibrated,
            is_video,
            tracking.views if tracking else None,
            sampler.thumbnails,
            sampler.held_out if is_video else [],
            sampler.start_s,
            sampler.focal_from_exif,
        )

    def solve(
        self, captures: Sequence[Capture], poses: Trajectory | None, existing: Reconstruction | None = None
    ) -> Solution:
        """Find the views' poses, unless they are given, and the points."""
        images = [image for capture in captures for image in capture.images]
        if poses:
            return self.triangulate(images, poses_of(images, poses), existing)
        if existing is None:
            self._require_texture(images)
        solution = Reconstructor(captures, existing, self._matcher, self.settings).run()
        if not solution.parts:
            raise MapError(
                f"no three of the {len(solution.images)} views could be connected: record again, "
                "walking sideways past textured surfaces with plenty of overlap, or give --poses"
            )
        return solution

    def triangulate(
        self, images: Sequence[ViewFeatures], poses: Sequence[Rigid], existing: Reconstruction | None = None
    ) -> Solution:
        """Find the points of views whose poses are given. Poses that the images contradict are refused."""
        old: list[ViewFeatures] = []
        links = None
        if existing:
            old, features = features_of_views(existing)
            starts = np.cumsum([0, *(len(image.features) for image in old)])
            links = stored_links(existing.observations, starts[existing.observations.views] + features)
            poses = [*(view.world_from_camera for view in existing.views), *poses]
        else:
            self._require_texture(images)
        settings = self.settings
        images = [*old, *images]
        retrieval = Retrieval(images, settings.seed)
        pairs = retrieved_pairs(range(len(old), len(images)), retrieval, settings.matching, len(old))
        matches = self._matcher.match(images, pairs)
        images = with_reviewed_focal(images, poses, matches, len(old), settings.lenses, self.progress)
        check_poses(images, poses, matches, settings.given)
        reconstruction = triangulate_at_poses(
            images, poses, matches, settings.structure.at_given_poses, links
        )
        self.check(reconstruction)
        return Solution([reconstruction], images)

    def describe(self, frames: Iterable[Frame], sift: ExtractionSettings | None = None) -> list[ViewFeatures]:
        """Extract the frames' features."""
        network = PlaceNetwork(self.place_model) if self.place_model else None
        settings = self.settings.views
        return describe_frames(
            frames, sift or settings.sift, settings, self.workers, self.checkpoints, network
        )

    def check(self, reconstruction: Reconstruction) -> None:
        """Refuse a reconstruction that has hardly any points."""
        if len(reconstruction.points) < self.settings.structure.min_points:
            raise MapError(
                f"only {len(reconstruction.points)} points triangulate: "
                "the camera must move sideways, and not only turn"
            )

    @property
    def _matcher(self) -> Matcher:
        return Matcher(self.workers, self.checkpoints, self.progress)

    def _require_texture(self, images: Sequence[ViewFeatures]) -> None:
        least = self.settings.structure.min_points
        if (textured := sum(len(image.features) >= least for image in images)) < 2:
            raise MapError(
                f"the recording gives {textured} distinct, textured views, and a map needs at "
                "least 2: move the camera past textured surfaces while recording"
            )

    def _publish_parts(self, main: Draft, solution: Solution, numbers: Sequence[int]) -> list[Path]:
        """Write these parts as `MAP.part2` and on, each at an arbitrary scale, and return their folders."""
        elsewhere = {view.name: Omission(IN_OTHER_MAP) for part in solution.parts for view in part.views}
        folders = [Path(f"{self.out.resolve()}.part{count + 2}") for count in range(len(numbers))]
        for out, number in zip(folders, numbers, strict=True):
            part = solution.parts[number]
            placed = Georeferencing(gps=False).apply(part, solution.images, SILENT)
            draft = replace(main, georeferenced=placed, parts=solution.names([number]), omissions=elsewhere)
            self.publish(draft, solution.images, out)
            self.progress.note(f"wrote a part of {len(part.views)} views as {out}")
        return folders


def _completed(
    recordings: Sequence[Recording], poses: Trajectory | None, given: Georeferencing, progress: Progress
) -> tuple[Trajectory | None, Georeferencing]:
    """Complete what the user gave with what a source brings: its own poses, their up and their origin."""
    source = recordings[0]
    given = replace(given, metric=poses is not None, gps_heights=source.heights)
    if given.gps is None and all(recording.is_video for recording in recordings):
        given = replace(given, gps_may_fail=True)
    if poses is None and len(recordings) == 1 and source.poses:
        progress.note("using the source's own poses")
        poses = source.poses
        given = replace(given, metric=source.poses_metric, up=source.poses_up)
        if source.poses_origin and given.gps is None and not given.control_points:
            given = replace(given, origin=source.poses_origin, heights=given.heights or source.heights)
    elif poses is None and any(recording.poses for recording in recordings):
        progress.note("the sources' own poses are not used, as each source has a frame of its own")
    if given.metric and given.scans:
        progress.note("the poses are in metres already, so the scans are not needed for the scale")
        given = replace(given, scans=None)
    return poses, given
