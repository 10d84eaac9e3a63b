"""Making one map from another, and writing a map in other formats."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, get_args

from anchorslam.api.arguments import Source, StrPath, check_choice, listed, recording_of
from anchorslam.api.maps import Map
from anchorslam.api.progress import OnProgress, reporter
from map_builder.building import upgrade
from map_builder.compression import compress
from map_builder.conversion import export


def compress_map(
    map: StrPath,
    out: StrPath,
    *,
    budget_bytes: int | None = None,
    selection: Literal["optimal", "greedy"] = "optimal",
    cell_size_m: float = 150.0,
    progress: OnProgress = None,
) -> Map:
    """Write a small copy of a map to `out`. Without a budget for the whole map, half of the points stay."""
    settings = compress.CompressSettings(
        budget_bytes=budget_bytes, selection=selection, cell_size_m=cell_size_m
    )
    compress.compress_map(Path(map), Path(out), settings, reporter(progress))
    return Map(out, progress)


def upgrade_map(
    map: StrPath,
    images: Source | Sequence[Source],
    out: StrPath,
    *,
    mask: StrPath | None = None,
    patches: bool = True,
    progress: OnProgress = None,
) -> Map:
    """Add to an older map what a build makes today. `images` are the recordings that it was built from."""
    progress = reporter(progress)
    sources: list[Source] = listed(images)
    recordings = [recording_of(source, None, 30.0, mask, progress) for source in sources]
    upgrade.upgrade_map(Path(map), recordings, Path(out), progress, patches)
    return Map(out, progress)


def export_map(
    map: StrPath,
    out: StrPath,
    *,
    format: export.Format | None = None,
    crs: str | None = None,
    progress: OnProgress = None,
) -> None:
    """Write a map as a PLY point cloud or a COLMAP model. By default the format follows from `out`."""
    check_choice("format", format, *get_args(export.Format), None)
    export.export_map(Path(map), Path(out), format, crs, reporter(progress))
