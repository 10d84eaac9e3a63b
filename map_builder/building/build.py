"""The pipeline from a recording to a map."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pydantic import Field

from map_builder.building.pipeline import SolveSettings
from map_builder.building.publishing import Draft, publish
from map_builder.building.solving import Solution, solve_at_poses, solve_by_motion
from map_builder.checking.omissions import IN_OTHER_MAP, Omission
from map_builder.checking.settings import CheckSettings
from map_builder.matching.matcher import Matcher
from map_builder.placing.georeferencing import Georeferenced, Georeferencing
from map_builder.placing.map_alignment import RebuildSettings
from map_builder.placing.parts import place_parts
from map_builder.placing.rebuilding import in_place_of
from map_builder.posing.given import poses_of
from map_builder.resuming.checkpoints import Checkpoints
from map_builder.storing.settings import DEFAULT_CELL_SIZE_M, StoringSettings
from map_builder.storing.writing import write_map
from map_builder.views.capture import Capture, FrameSampler, with_distinct_names
from map_builder.views.features import ViewFeatures, describe_frames
from map_builder.views.selection import frames_with_poses, is_continuous, select_views
from map_builder.views.settings import ViewSettings
from map_builder.views.tracking import VideoTracking
from slam_core.errors import InputError, MapError
from slam_core.features.extractor import ExtractionSettings
from slam_core.features.network import PlaceNetwork
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid
from slam_core.maps.contents.patches import MapPatches
from slam_core.maps.manifest import Manifest
from slam_core.maps.reconstruction import Reconstruction
from slam_core.maps.replacing import check_destination
from slam_core.rendering.mesh import Mesh
from slam_core.runtime.progress import SILENT, Progress
from slam_core.runtime.workers import THREADS, Workers
from slam_core.settings import Settings
from slam_io.recordings.recording import Frame, Recording


class BuildSettings(Settings):
    views: ViewSettings = ViewSettings()
    solve: SolveSettings = SolveSettings()
    check: CheckSettings = CheckSettings()
    storing: StoringSettings = StoringSettings()
    rebuild: RebuildSettings = RebuildSettings()
    cell_size_m: float = Field(default=DEFAULT_CELL_SIZE_M, gt=0)
    patches: bool = True
    """Whether the map keeps small squares of the pictures, which make a server several times as fast."""
    seed: int = Field(default=0, ge=0, lt=2**31)


@dataclass(frozen=True)
class MapBuilder:
    """The stages that every way of making a map shares."""

    out: Path
    settings: BuildSettings = field(default_factory=BuildSettings)
    workers: Workers = THREADS
    progress: Progress = SILENT
    place_model: Path | None = None
    """An ONNX network, to describe views with in place of VLAD."""
    earlier_patches: Sequence[MapPatches] = ()
    """Of the map that is being extended, whose pictures are gone."""

    def __post_init__(self) -> None:
        check_destination(self.out)
        if self.checkpoints.folder.exists():
            self.progress.note("resuming an unfinished build")

    @property
    def checkpoints(self) -> Checkpoints:
        return Checkpoints(self.out)

    def build(
        self,
        recordings: Recording | Sequence[Recording],
        poses: Trajectory | None = None,
        georeferencing: Georeferencing | None = None,
        *,
        all_parts: bool = False,
    ) -> Manifest:
        """Build, check and write the map. With `all_parts`, its other parts become maps beside it."""
        recordings = [recordings] if isinstance(recordings, Recording) else recordings
        given = _given(recordings, poses, georeferencing or Georeferencing(), self.progress)
        captures = self.capture_all(recordings, given.poses, given.georeferencing.needed_views)
        solution = self.solve(captures, given.poses)
        placed = place_parts(
            solution.parts,
            solution.images,
            given.georeferencing,
            given.metric,
            recordings[0].heights,
            self.progress,
        )
        others = [number for number in range(len(solution.parts)) if number not in placed.kept]
        draft = Draft(
            placed.georeferenced,
            solution.names(placed.kept),
            captures,
            solution.omissions(others, placed.failures),
            solution.loops,
            poses_given=given.poses is not None,
            frame_is_given=poses is not None and not placed.georeferenced.frame.origin,
        )
        manifest = self.publish(draft, solution.images)
        if all_parts:
            self._publish_parts(draft, solution, others)
        self.checkpoints.clear()
        return manifest

    def capture_all(
        self,
        recordings: Sequence[Recording],
        poses: Trajectory | None,
        needed: Sequence[str] = (),
        taken: Iterable[str] = (),
    ) -> list[Capture]:
        """Choose and describe each recording's views, under names that are not `taken`."""
        return with_distinct_names(
            [self.capture(recording, poses, needed, track=poses is None) for recording in recordings], taken
        )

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
        frames = self.progress.over(
            recording, "Tracking" if tracking else "Describing views", recording.length
        )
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
        solution = solve_by_motion(captures, existing, self._matcher, self.settings.solve, self.settings.seed)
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
        if existing is None:
            self._require_texture(images)
        solution = solve_at_poses(
            images, poses, existing, self._matcher, self.settings.solve, self.settings.seed
        )
        self.check(solution.parts[0])
        return solution

    def publish(
        self,
        draft: Draft,
        images: Sequence[ViewFeatures],
        left_out: Sequence[str] = (),
        mesh: Mesh | None = None,
        out: Path | None = None,
    ) -> Manifest:
        """Write a map, check it, and leave its report beside it."""
        out = out or self.out
        placed = in_place_of(
            out, draft.georeferenced, images, draft.frame_is_given, self.settings.rebuild, self.progress
        )
        draft = replace(draft, georeferenced=placed)
        write = partial(self._write, images=images, left_out=left_out, mesh=mesh)
        return publish(draft, write, self.checkpoints.folder / "map", out, self.settings.check, self.progress)

    def describe(self, frames: Iterable[Frame], sift: ExtractionSettings | None = None) -> list[ViewFeatures]:
        """Extract the frames' features."""
        network = PlaceNetwork(self.place_model) if self.place_model else None
        settings = self.settings.views
        return describe_frames(
            frames, sift or settings.sift, settings, self.workers, self.checkpoints, network
        )

    def check(self, reconstruction: Reconstruction) -> None:
        """Refuse a reconstruction that has hardly any points."""
        if len(reconstruction.points) < self.settings.solve.structure.min_points:
            raise MapError(
                f"only {len(reconstruction.points)} points triangulate: "
                "the camera must move sideways, and not only turn"
            )

    def write(
        self,
        georeferenced: Georeferenced,
        images: Sequence[ViewFeatures],
        left_out: Sequence[str] = (),
        mesh: Mesh | None = None,
    ) -> Manifest:
        """Write a map whose poses come from elsewhere, with no check, and delete the checkpoints."""
        placed = in_place_of(self.out, georeferenced, images, True, self.settings.rebuild, self.progress)
        manifest = self._write(self.out, placed, images, left_out, mesh)
        self.checkpoints.clear()
        return manifest

    def _write(
        self,
        out: Path,
        georeferenced: Georeferenced,
        images: Sequence[ViewFeatures],
        left_out: Sequence[str],
        mesh: Mesh | None,
    ) -> Manifest:
        return write_map(
            out,
            georeferenced,
            images,
            cell_size_m=self.settings.cell_size_m,
            left_out=left_out,
            mesh=mesh,
            patches=self.earlier_patches if self.settings.patches else None,
            place_model=self.place_model,
            settings=self.settings.storing,
            workers=self.workers,
            progress=self.progress,
        )

    @property
    def _matcher(self) -> Matcher:
        return Matcher(self.workers, self.checkpoints, self.progress)

    def _require_texture(self, images: Sequence[ViewFeatures]) -> None:
        least = self.settings.solve.structure.min_points
        if (textured := sum(len(image.features) >= least for image in images)) < 2:
            raise MapError(
                f"the recording gives {textured} distinct, textured views, and a map needs at "
                "least 2: move the camera past textured surfaces while recording"
            )

    def _publish_parts(self, main: Draft, solution: Solution, numbers: Sequence[int]) -> None:
        """Write these parts as `MAP.part2` and on, each at an arbitrary scale."""
        elsewhere = {view.name: Omission(IN_OTHER_MAP) for part in solution.parts for view in part.views}
        for count, number in enumerate(numbers, start=2):
            out = self.out.resolve().with_name(f"{self.out.resolve().name}.part{count}")
            part = solution.parts[number]
            placed = Georeferencing(gps=False).apply(part, solution.images, False, "unknown", SILENT)
            draft = replace(main, georeferenced=placed, parts=solution.names([number]), omissions=elsewhere)
            self.publish(draft, solution.images, out=out)
            self.progress.note(f"wrote a part of {len(part.views)} views as {out}")


class _Given(NamedTuple):
    poses: Trajectory | None
    metric: bool
    """Whether there are poses, and they are in metres."""
    georeferencing: Georeferencing


def _given(
    recordings: Sequence[Recording],
    poses: Trajectory | None,
    georeferencing: Georeferencing,
    progress: Progress,
) -> _Given:
    """Complete what the user gave with what a source brings: its own poses, their up and their origin."""
    if georeferencing.gps is None and all(recording.is_video for recording in recordings):
        georeferencing = replace(georeferencing, gps_may_fail=True)
    source = recordings[0]
    metric = poses is not None
    if poses is None and len(recordings) == 1 and source.poses:
        progress.note("using the source's own poses")
        poses = source.poses
        metric = source.poses_metric
        georeferencing = replace(georeferencing, up=source.poses_up)
        if source.poses_origin and georeferencing.gps is None and not georeferencing.control_points:
            heights = georeferencing.heights or source.heights
            georeferencing = replace(georeferencing, origin=source.poses_origin, heights=heights)
    elif poses is None and any(recording.poses for recording in recordings):
        progress.note("the sources' own poses are not used, as each source has a frame of its own")
    if metric and georeferencing.scans:
        progress.note("the poses are in metres already, so the scans are not needed for the scale")
        georeferencing = replace(georeferencing, scans=None)
    return _Given(poses, metric, georeferencing)
