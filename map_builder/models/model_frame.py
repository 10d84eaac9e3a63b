"""Converting a 3D model's own coordinates to a map's."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from slam_core.earth.crs import Projection, heights_in
from slam_core.earth.geodesy import Geodetic
from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Similarity
from slam_core.maps.manifest import WorldFrame
from slam_core.rendering.mesh import Mesh
from slam_core.runtime.progress import SILENT, Progress
from slam_io.models.meshes import read_mesh

_Z_UP_FROM_Y_UP = Similarity(rotation=np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]]))


@dataclass(frozen=True)
class ModelFrame:
    """How a model's coordinates are to be read. They are metres."""

    y_up: bool | None = None
    """By default true for glTF, whose standard says so."""
    origin: Geodetic | None = None
    """The model is east, north and up from here. With y up, it is east, up and south."""
    crs: str | None = None

    def __post_init__(self) -> None:
        if self.origin and self.crs:
            raise InputError("--origin and --crs each place the model on the Earth: give one of them")

    def read(
        self, path: Path, poses: Trajectory | None, progress: Progress = SILENT
    ) -> tuple[Mesh, WorldFrame, Trajectory | None]:
        """The model, and any poses in its coordinates, both in the frame that the map will have."""
        mesh = read_mesh(path, progress)
        y_up = path.suffix.lower() in (".gltf", ".glb") if self.y_up is None else self.y_up
        if not (self.origin or self.crs):
            return mesh, WorldFrame(metric=True, up=(0, 1, 0) if y_up else (0, 0, 1)), poses
        upright = _Z_UP_FROM_Y_UP if y_up else Similarity()
        vertices = upright.apply(mesh.vertices)
        origin = self.origin
        poses = poses.moved(upright) if poses else None
        if self.crs:
            projection = Projection(self.crs)
            positions = projection.to_wgs84(vertices)
            latitude, longitude = np.median(positions[:, :2], axis=0).tolist()
            origin = Geodetic(latitude, longitude, float(positions[:, 2].min()))
            vertices = origin.to_enu(positions)
            poses = projection.localized(poses, origin)[1] if poses else None
        frame = WorldFrame(
            metric=True, up=(0, 0, 1), origin=origin, heights=heights_in(self.crs) if self.crs else "unknown"
        )
        return replace(mesh, vertices=vertices), frame, poses
