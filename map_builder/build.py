"""The pipeline from a recording to a map."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import Field

from map_builder.checkpoints import Checkpoints
from map_builder.given_poses import check_poses, poses_of, with_poses
from map_builder.pairing import Matches, choose_pairs, match_pairs
from map_builder.partition import DEFAULT_CELL_SIZE_M, write_map
from map_builder.placing.grounding import Grounded, Grounding
from map_builder.selection import select_views
from map_builder.shots import Shot, describe_frames
from map_builder.structure import triangulate_placed, triangulate_survey
from slam_core.errors import InputError, MapError
from slam_core.features.sift import SiftSettings
from slam_core.maps.manifest import Manifest
from slam_core.maps.store import check_destination
from slam_core.maps.survey import Survey
from slam_core.progress import SILENT, Progress
from slam_core.recordings.recording import WORKING_PIXELS, Frame, Recording
from slam_core.settings import Settings
from slam_core.trajectory import Trajectory
from slam_core.workers import THREADS, Workers

_MIN_POINTS = 50


class BuildSettings(Settings):
    sift: SiftSettings = SiftSettings(max_pixels=WORKING_PIXELS, max_features=4000)
    cell_size_m: float = Field(default=DEFAULT_CELL_SIZE_M, gt=0)
    seed: int = Field(default=0, ge=0, lt=2**31)


@dataclass(frozen=True)
class MapBuilder:
    """The stages that every way of making a map shares."""

    out: Path
    settings: BuildSettings = field(default_factory=BuildSettings)
    workers: Workers = THREADS
    progress: Progress = SILENT

    def __post_init__(self) -> None:
        check_destination(self.out)
        if self.checkpoints.folder.exists():
            self.progress.note("resuming an unfinished build")

    @property
    def checkpoints(self) -> Checkpoints:
        return Checkpoints(self.out)

    def build(
        self, recording: Recording, poses: Trajectory | None = None, grounding: Grounding | None = None
    ) -> Manifest:
        """At given poses, or else by structure from motion."""
        grounding = grounding or Grounding()
        shots = self.shoot(recording, poses, grounding.needed_views)
        matches = self.match(shots)
        if poses:
            check_poses(shots, poses_of(shots, poses), matches)
            survey = triangulate_survey(shots, poses_of(shots, poses), matches)
        else:
            survey = self.from_motion(shots, matches, recording.calibrated)
        self.check(survey)
        return self.write(
            grounding.apply(survey, shots, poses is not None, recording.heights, self.progress), shots
        )

    def shoot(
        self, recording: Recording, poses: Trajectory | None = None, needed: Sequence[str] = ()
    ) -> list[Shot]:
        if recording.is_live:
            raise InputError(
                "a map is built from a finished recording: save one with `anchorslam track --record`"
            )
        frames = self.progress.over(recording, "Describing views", recording.length)
        return self.describe(
            select_views(with_poses(frames, poses) if poses else frames, needed, self.progress)
        )

    def describe(self, frames: Iterable[Frame]) -> list[Shot]:
        return describe_frames(frames, self.settings.sift, self.workers, self.checkpoints)

    def match(self, shots: Sequence[Shot], pairs: list[tuple[int, int]] | None = None) -> Matches:
        if (textured := sum(len(shot.features) >= _MIN_POINTS for shot in shots)) < 2:
            raise MapError(
                f"the recording gives {textured} distinct, textured views, and a map needs at "
                "least 2: move the camera past textured surfaces while recording"
            )
        pairs = choose_pairs(shots, self.settings.seed) if pairs is None else pairs
        return match_pairs(shots, pairs, self.workers, self.checkpoints, self.progress)

    def from_motion(self, shots: Sequence[Shot], matches: Matches, calibrated: bool) -> Survey:
        from map_builder.sfm import Sfm  # COLMAP is slow to load.

        placed = Sfm(shots, matches, calibrated, self.settings.seed).solve(self.checkpoints, self.progress)
        return triangulate_placed(shots, placed, matches)

    def check(self, survey: Survey) -> None:
        if len(survey.points) < _MIN_POINTS:
            raise MapError(
                f"only {len(survey.points)} points triangulate: the camera must move sideways, and not only turn"
            )

    def write(self, grounded: Grounded, shots: Sequence[Shot] = (), left_out: Sequence[str] = ()) -> Manifest:
        """Those of the `shots` that are not among the survey's views are listed as unregistered."""
        placed = {view.name for view in grounded.survey.views}
        unregistered = [*left_out, *(shot.name for shot in shots if shot.name not in placed)]
        manifest = write_map(
            self.out, grounded, self.settings.cell_size_m, unregistered, self.workers, self.progress
        )
        self.checkpoints.clear()
        return manifest
