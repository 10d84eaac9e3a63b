from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from anchorslam.commands import options


def from_mesh(
    mesh: Annotated[Path, Argument(help="An OBJ, glTF or PLY model, in metres.")],
    out: options.OutMap,
    photos: Annotated[
        str | None, Option(metavar="SOURCE", help="Photos to texture a bare mesh with.")
    ] = None,
    poses: Annotated[
        Path | None, Option(metavar="FILE", help="Their poses. By default SOURCE/groundtruth.txt.")
    ] = None,
    camera: options.CameraFile = None,
    up: Annotated[
        Literal["y", "z"] | None, Option(help="The model's vertical axis. By default z, and y for glTF.")
    ] = None,
    origin: Annotated[
        str | None, Option(metavar="LAT,LON,HEIGHT", help="Where on Earth the model's origin is.")
    ] = None,
    crs: Annotated[
        str | None, Option(metavar="EPSG:N", help="The projected system that the model is in.")
    ] = None,
    fps: options.Fps = 30.0,
    patches: options.Patches = True,
) -> None:
    """Make a map from a textured model, for `track --mesh` and for the server."""
    from anchorslam.terminal import Bars
    from map_builder.building.build import MapBuilder
    from map_builder.building.settings import BuildSettings
    from map_builder.models.from_mesh import build_from_mesh
    from map_builder.models.model_frame import ModelFrame
    from map_builder.models.settings import MeshMapSettings
    from slam_core.earth.geodesy import Geodetic
    from slam_io.recordings.posed import poses_for

    options.require({"--poses": poses, "--camera": camera}, "--photos", photos)
    place = Geodetic(*options.parse_numbers(origin, "--origin", 3)) if origin else None
    frame = ModelFrame(None if up is None else up == "y", place, crs)
    recording = options.recording_of(photos, camera, fps) if photos else None
    poses = poses or options.own_truth(photos)
    trajectory = poses_for(poses, recording, Bars()) if poses and recording else None
    builder = MapBuilder(out, BuildSettings(patches=patches), progress=Bars())
    options.show_map(out, build_from_mesh(builder, mesh, frame, recording, trajectory, MeshMapSettings()))
