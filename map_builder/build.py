"""The pipeline from a recording to a map."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import Field

from map_builder.checkpoints import Checkpoints
from map_builder.partition import DEFAULT_CELL_SIZE_M
from map_builder.placing.georeferencing import Georeferenced, Georeferencing
from map_builder.reconstruction.given_poses import check_poses, poses_of, with_poses
from map_builder.reconstruction.pairing import Matches, choose_pairs, match_pairs
from map_builder.reconstruction.selection import select_views
from map_builder.reconstruction.structure import triangulate_at_poses, triangulate_placed
from map_builder.reconstruction.view_features import ViewFeatures, describe_frames
from map_builder.writing import write_map
from slam_core.errors import InputError, MapError
from slam_core.features.extractor import ExtractionSettings
from slam_core.features.network import PlaceNetwork
from slam_core.features.sift import SIFT
from slam_core.maps.manifest import Manifest
from slam_core.maps.reconstruction import Reconstruction
from slam_core.maps.store import check_destination
from slam_core.recordings.recording import WORKING_PIXELS, Frame, Recording
from slam_core.rendering.mesh import Mesh
from slam_core.runtime.progress import SILENT, Progress
from slam_core.runtime.workers import THREADS, Workers
from slam_core.settings import Settings
from slam_core.trajectory import Trajectory

_MIN_POINTS = 50
_FEW_FRAMES = 100


class BuildSettings(Settings):
    sift: ExtractionSettings = ExtractionSettings(max_pixels=WORKING_PIXELS, max_features=10_000)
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
        self,
        recording: Recording,
        poses: Trajectory | None = None,
        georeferencing: Georeferencing | None = None,
    ) -> Manifest:
        """At given poses, or else by structure from motion."""
        georeferencing = georeferencing or Georeferencing()
        images = self.extract_views(recording, poses, georeferencing.needed_views)
        matches = self.match(images)
        if poses:
            check_poses(images, poses_of(images, poses), matches)
            reconstruction = triangulate_at_poses(images, poses_of(images, poses), matches)
        else:
            reconstruction = self.from_motion(images, matches, recording.calibrated)
        self.check(reconstruction)
        return self.write(
            georeferencing.apply(reconstruction, images, poses is not None, recording.heights, self.progress),
            images,
        )

    def extract_views(
        self, recording: Recording, poses: Trajectory | None = None, needed: Sequence[str] = ()
    ) -> list[ViewFeatures]:
        if recording.is_live:
            raise InputError(
                "a map is built from a finished recording: save one with `anchorslam track --record`"
            )
        frames = self.progress.over(recording, "Describing views", recording.length)
        views = select_views(with_poses(frames, poses) if poses else frames, needed, self.progress)
        return self.describe(views, many=(recording.length or 0) > _FEW_FRAMES)

    def describe(self, frames: Iterable[Frame], many: bool = True) -> list[ViewFeatures]:
        """Many views overlap well, and can do with fewer features each."""
        sift = self.settings.sift
        sift = sift.model_copy(update={"max_features": sift.max_features * 2 // 5}) if many else sift
        network = PlaceNetwork(self.place_model) if self.place_model else None
        return describe_frames(frames, SIFT, sift, self.workers, self.checkpoints, network)

    def match(self, images: Sequence[ViewFeatures], pairs: list[tuple[int, int]] | None = None) -> Matches:
        if (textured := sum(len(image.features) >= _MIN_POINTS for image in images)) < 2:
            raise MapError(
                f"the recording gives {textured} distinct, textured views, and a map needs at "
                "least 2: move the camera past textured surfaces while recording"
            )
        pairs = choose_pairs(images, self.settings.seed) if pairs is None else pairs
        return match_pairs(images, pairs, self.workers, self.checkpoints, self.progress)

    def from_motion(
        self, images: Sequence[ViewFeatures], matches: Matches, calibrated: bool
    ) -> Reconstruction:
        from map_builder.reconstruction.sfm import Sfm  # COLMAP is slow to load.

        placed = Sfm(images, matches, calibrated, self.settings.seed).solve(self.checkpoints, self.progress)
        return triangulate_placed(images, placed, matches)

    def check(self, reconstruction: Reconstruction) -> None:
        if len(reconstruction.points) < _MIN_POINTS:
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
        """Write the map, and delete the checkpoints."""
        manifest = write_map(
            self.out,
            georeferenced,
            images,
            cell_size_m=self.settings.cell_size_m,
            left_out=left_out,
            mesh=mesh,
            place_model=self.place_model,
            workers=self.workers,
            progress=self.progress,
        )
        self.checkpoints.clear()
        return manifest
