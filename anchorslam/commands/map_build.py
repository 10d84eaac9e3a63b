from pathlib import Path
from typing import Annotated

from typer import Option

from anchorslam.commands.options import CameraFile, Fps, OutMap, Seed, Source, recording_of


def build(
    source: Source,
    out: OutMap,
    camera: CameraFile = None,
    poses: Annotated[
        Path | None, Option(metavar="FILE", help="Known world-from-camera poses, in TUM format.")
    ] = None,
    cell_size: Annotated[float, Option(metavar="METRES", help="The side of a cell.")] = 150.0,
    fps: Fps = 30.0,
    seed: Seed = 0,
) -> None:
    """Build a map from a recording: at given poses, or else by structure from motion."""
    from anchorslam.terminal import Bars, show
    from map_builder.build import BuildSettings, MapBuilder
    from slam_core.readers.poses import read_trajectory

    builder = MapBuilder(BuildSettings(cell_size_m=cell_size, seed=seed), progress=Bars())
    manifest = builder.build(
        recording_of(source, camera, fps), out, read_trajectory(poses) if poses else None
    )
    show({"map": out, "views": manifest.views, "points": manifest.points})
