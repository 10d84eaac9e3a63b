"""The pipeline from a recording to a map."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from pydantic import Field

from map_builder.pairing import Matches, choose_pairs, match_pairs
from map_builder.partition import DEFAULT_CELL_SIZE_M, write_map
from map_builder.selection import select_views
from map_builder.shots import Picture, Shot, describe
from map_builder.structure import agreeing_share, triangulate_survey
from slam_core.errors import InputError, MapError
from slam_core.features.sift import SiftSettings
from slam_core.geometry.transforms import Rigid
from slam_core.maps.manifest import Manifest, WorldFrame
from slam_core.maps.store import check_destination
from slam_core.maps.survey import Survey
from slam_core.progress import SILENT, Progress
from slam_core.recordings.recording import WORKING_PIXELS, Frame, Recording
from slam_core.settings import Settings
from slam_core.trajectory import Trajectory
from slam_core.workers import THREADS, Workers

_MIN_POINTS = 50
_MIN_AGREEING_SHARE = 0.35


class BuildSettings(Settings):
    sift: SiftSettings = SiftSettings(max_pixels=WORKING_PIXELS, max_features=4000)
    cell_size_m: float = Field(DEFAULT_CELL_SIZE_M, gt=0)
    seed: int = Field(0, ge=0, lt=2**31)


@dataclass(frozen=True)
class MapBuilder:
    settings: BuildSettings = field(default_factory=BuildSettings)
    workers: Workers = THREADS
    progress: Progress = SILENT

    def build(self, recording: Recording, out: Path, poses: Trajectory | None = None) -> Manifest:
        """With `poses` the map is in their frame. Without, its frame and scale are arbitrary."""
        check_destination(out)
        frames = self.progress.over(recording, "Describing views", recording.length)
        shots = self.describe(select_views(_posed(frames, poses) if poses else frames, self.progress))
        matches = self.match(shots)
        if poses:
            survey = _at_given_poses(shots, matches, poses)
        else:
            survey = self._from_motion(shots, matches, recording.calibrated)
            self.progress.note("no poses were given, so the map's scale is arbitrary")
        frame = WorldFrame(metric=poses is not None, up=survey.estimate_up().tolist())
        return self.write(out, survey, frame, unregistered(shots, survey))

    def describe(self, frames: Iterable[Frame]) -> list[Shot]:
        job = partial(describe, settings=self.settings.sift)
        return list(self.workers.map(job, map(Picture.of, frames)))

    def match(self, shots: Sequence[Shot]) -> Matches:
        if (textured := sum(len(shot.features) >= _MIN_POINTS for shot in shots)) < 2:
            raise MapError(
                f"the recording gives {textured} distinct, textured views, and a map needs at "
                "least 2: move the camera past textured surfaces while recording"
            )
        return match_pairs(shots, choose_pairs(shots, self.settings.seed), self.workers, self.progress)

    def write(self, out: Path, survey: Survey, frame: WorldFrame, left_out: Sequence[str] = ()) -> Manifest:
        if len(survey.points) < _MIN_POINTS:
            raise MapError(
                f"only {len(survey.points)} points triangulate: the camera must move sideways, "
                "and not only turn"
            )
        return write_map(
            out,
            survey,
            frame,
            cell_size_m=self.settings.cell_size_m,
            unregistered=left_out,
            workers=self.workers,
            progress=self.progress,
        )

    def _from_motion(self, shots: Sequence[Shot], matches: Matches, calibrated: bool) -> Survey:
        from map_builder.sfm import reconstruct  # COLMAP is slow to load.

        placed = reconstruct(shots, matches, calibrated, self.settings.seed, self.progress)
        numbers = {view: number for number, view in enumerate(sorted(placed))}
        kept = {(numbers[a], numbers[b]): rows for (a, b), rows in matches.items() if {a, b} <= placed.keys()}
        shots = [shots[view].through(placed[view][0]) for view in numbers]
        return triangulate_survey(shots, [placed[view][1] for view in numbers], kept)


def unregistered(shots: Sequence[Shot], survey: Survey) -> list[str]:
    placed = {view.name for view in survey.views}
    return [shot.name for shot in shots if shot.name not in placed]


def _posed(frames: Iterable[Frame], poses: Trajectory) -> Iterator[Frame]:
    times_s, count = [], 0
    for frame in frames:
        times_s.append(frame.time_s)
        if poses.at(frame.time_s):
            count += 1
            yield frame
    if count < 2:
        raise InputError(
            f"the poses span {poses.times_s[0]:.3f} to {poses.times_s[-1]:.3f} s and the frames "
            f"{times_s[0]:.3f} to {times_s[-1]:.3f} s, with {count} in common: give both the same clock"
        )


def _at_given_poses(shots: Sequence[Shot], matches: Matches, trajectory: Trajectory) -> Survey:
    poses = [pose for shot in shots if (pose := trajectory.at(shot.time_s))]
    _check_poses(shots, poses, matches)
    return triangulate_survey(shots, poses, matches)


def _check_poses(shots: Sequence[Shot], poses: Sequence[Rigid], matches: Matches) -> None:
    share = agreeing_share(shots, poses, matches)
    inverted_share = agreeing_share(shots, [pose.inverse() for pose in poses], matches)
    if inverted_share > max(1.2 * share, _MIN_AGREEING_SHARE):
        raise MapError(
            f"little triangulates: the poses explain {share:.0%} of the matches, and their inverses "
            f"{inverted_share:.0%}. They seem to be camera-from-world: give world-from-camera poses"
        )
    if share < _MIN_AGREEING_SHARE:
        raise MapError(
            f"little triangulates: the poses explain only {share:.0%} of the matches. Check that they "
            "are world-from-camera (x right, y down, z forward), on the frames' clock, and that "
            "the calibration is this camera's"
        )
