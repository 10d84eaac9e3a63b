"""The pipeline from a recording to a map."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import Field

from map_builder.checkpoints import Checkpoints
from map_builder.partition import DEFAULT_CELL_SIZE_M, write_cells
from map_builder.placing.grounding import Grounded, Grounding
from map_builder.reconstruction.given_poses import check_poses, poses_of, with_poses
from map_builder.reconstruction.pairing import Matches, choose_pairs, match_pairs
from map_builder.reconstruction.selection import select_views
from map_builder.reconstruction.shots import Shot, describe_frames
from map_builder.reconstruction.structure import triangulate_placed, triangulate_survey
from slam_core.errors import InputError, MapError
from slam_core.features.network import PlaceNetwork
from slam_core.features.sift import SiftSettings
from slam_core.maps.manifest import Manifest
from slam_core.maps.meshes import write_mesh
from slam_core.maps.places import write_places
from slam_core.maps.store import check_destination, writing_map
from slam_core.maps.survey import Survey
from slam_core.recordings.recording import WORKING_PIXELS, Frame, Recording
from slam_core.rendering.mesh import Mesh
from slam_core.runtime.progress import SILENT, Progress
from slam_core.runtime.workers import THREADS, Workers
from slam_core.settings import Settings
from slam_core.trajectory import Trajectory

_MIN_POINTS = 50
_FEW_FRAMES = 100


class BuildSettings(Settings):
    sift: SiftSettings = SiftSettings(max_pixels=WORKING_PIXELS, max_features=10_000)
    cell_size_m: float = Field(default=DEFAULT_CELL_SIZE_M, gt=0)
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
        views = select_views(with_poses(frames, poses) if poses else frames, needed, self.progress)
        return self.describe(views, many=(recording.length or 0) > _FEW_FRAMES)

    def describe(self, frames: Iterable[Frame], many: bool = True) -> list[Shot]:
        """Many views overlap well, and can do with fewer features each."""
        sift = self.settings.sift
        sift = sift.model_copy(update={"max_features": sift.max_features * 2 // 5}) if many else sift
        network = PlaceNetwork(self.place_model) if self.place_model else None
        return describe_frames(frames, sift, self.workers, self.checkpoints, network)

    def match(self, shots: Sequence[Shot], pairs: list[tuple[int, int]] | None = None) -> Matches:
        if (textured := sum(len(shot.features) >= _MIN_POINTS for shot in shots)) < 2:
            raise MapError(
                f"the recording gives {textured} distinct, textured views, and a map needs at "
                "least 2: move the camera past textured surfaces while recording"
            )
        pairs = choose_pairs(shots, self.settings.seed) if pairs is None else pairs
        return match_pairs(shots, pairs, self.workers, self.checkpoints, self.progress)

    def from_motion(self, shots: Sequence[Shot], matches: Matches, calibrated: bool) -> Survey:
        from map_builder.reconstruction.sfm import Sfm  # COLMAP is slow to load.

        placed = Sfm(shots, matches, calibrated, self.settings.seed).solve(self.checkpoints, self.progress)
        return triangulate_placed(shots, placed, matches)

    def check(self, survey: Survey) -> None:
        if len(survey.points) < _MIN_POINTS:
            raise MapError(
                f"only {len(survey.points)} points triangulate: "
                "the camera must move sideways, and not only turn"
            )

    def write(
        self,
        grounded: Grounded,
        shots: Sequence[Shot],
        left_out: Sequence[str] = (),
        mesh: Mesh | None = None,
    ) -> Manifest:
        """Those of the `shots` that are not among the survey's views are listed as unregistered."""
        survey, frame, by_name = grounded.survey, grounded.frame, {shot.name: shot for shot in shots}
        cell_size = self.settings.cell_size_m if frame.metric else None
        with writing_map(self.out) as writer:
            writer.survey(survey)
            write_places(
                writer,
                survey.views,
                frame,
                [by_name.pop(view.name).content for view in survey.views],
                self.place_model,
            )
            if mesh:
                write_mesh(writer, mesh)
            cells = write_cells(writer, survey, frame, cell_size, self.workers, self.progress)
            manifest = Manifest(
                frame=frame,
                fit=grounded.fit,
                cells=cells,
                unregistered=[*left_out, *by_name],
                points=len(survey.points),
                views=len(survey.views),
                cell_size=cell_size,
            )
            writer.finish(manifest)
        self.checkpoints.clear()
        return manifest
