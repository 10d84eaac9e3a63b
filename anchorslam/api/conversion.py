"""Upgrading an older map, and writing a map in other formats."""

from collections.abc import Sequence
from pathlib import Path
from typing import get_args

from anchorslam.api.arguments import Source, StrPath, check_choice, listed, recording_of
from anchorslam.api.maps import Map
from anchorslam.api.progress import OnProgress, reporter
from map_builder.building import upgrade
from map_builder.conversion import export
from slam_core.errors import require


def upgrade_map(
    map: StrPath,
    images: Source | Sequence[Source],
    out: StrPath,
    *,
    mask: StrPath | None = None,
    patches: bool = True,
    surface: bool = True,
    progress: OnProgress = None,
) -> Map:
    """Add to an older map what a build makes today. `images` are the recordings that it was built from."""
    progress = reporter(progress)
    sources: list[Source] = listed(images)
    recordings = [recording_of(source, None, 30.0, mask, progress) for source in sources]
    upgrade.upgrade_map(Path(map), recordings, Path(out), progress, patches, surface)
    return Map(out, progress)


def export_map(
    map: StrPath,
    out: StrPath,
    *,
    format: export.Format | None = None,
    crs: str | None = None,
    images: Source | Sequence[Source] = (),
    mask: StrPath | None = None,
    progress: OnProgress = None,
) -> None:
    """Write a map as a PLY point cloud, a coloured mesh or a COLMAP model.

    By default the format follows from `out`. With `images`, the recordings that the map was built from, a
    COLMAP model gets its undistorted pictures.
    """
    check_choice("format", format, *get_args(export.Format), None)
    require({"--mask": mask}, "--images", images)
    progress = reporter(progress)
    sources: list[Source] = listed(images)
    recordings = [recording_of(source, None, 30.0, mask, progress) for source in sources]
    export.export_map(Path(map), Path(out), format, crs, progress, recordings)
