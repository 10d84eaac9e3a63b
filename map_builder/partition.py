"""Splitting a survey into cells and orientation slices.

A cell is a square of ground. It holds every point that the views on or near it saw, however far
away that point is, so one cell is enough for a camera that stands in it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from slam_core.arrays import Floats, Ints
from slam_core.features.extractor import Extractor
from slam_core.features.index import InvertedFile
from slam_core.maps.manifest import CellEntry, WorldFrame
from slam_core.maps.reconstruction import Observations, Reconstruction
from slam_core.maps.slices import SLICE_COUNT, in_slice, slice_path
from slam_core.maps.store import MapWriter
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import Workers

DEFAULT_CELL_SIZE_M = 150.0
_OVERLAP = 0.15
_MIN_SLICE_POINTS = 20


@dataclass(frozen=True, eq=False)
class Cell:
    name: str
    ground: Floats
    """Where the cell's own views are, seen from above."""
    observations: Observations
    headings_deg: Floats
    """The direction in which each observation was made."""


def write_cells(
    writer: MapWriter,
    reconstruction: Reconstruction,
    frame: WorldFrame,
    cell_size: float | None,
    workers: Workers,
    progress: Progress,
) -> list[CellEntry]:
    entries = []
    for cell in progress.over(list(split(reconstruction, frame, cell_size)), "Indexing cells"):
        slices = dict(_slices(cell))
        origin = np.median(reconstruction.points[cell.observations.points], axis=0)
        for number, arrays in zip(
            slices, workers.map(partial(_index_slice, reconstruction.extractor), slices.values()), strict=True
        ):
            arrays["offsets"] = (reconstruction.points[arrays["ids"]] - origin).astype(np.float32)
            for name, values in arrays.items():
                writer.array(f"{slice_path(cell.name, number)}/{name}", values)
        entries.append(cell_entry(cell, origin, [number for number in slices if number is not None]))
    return entries


def split(reconstruction: Reconstruction, frame: WorldFrame, cell_size: float | None) -> Iterator[Cell]:
    """The cells that hold views. Without a size, everything is one cell."""
    seen, centres = reconstruction.observations, reconstruction.poses[1]
    headings_deg = frame.headings_deg(reconstruction.points[seen.points] - centres[seen.views])
    ground = frame.ground(centres)
    in_grid = (ground - ground.min(axis=0)) / (cell_size or np.inf)
    squares = np.floor(in_grid).astype(int)
    for square in np.unique(squares, axis=0):
        near = (np.abs(in_grid - square - 0.5) <= 0.5 + _OVERLAP).all(axis=1)[seen.views]
        if near.any():
            own = ground[(squares == square).all(axis=1)]
            yield Cell(f"{square[0]}_{square[1]}", own, seen[near], headings_deg[near])


def cell_entry(cell: Cell, origin: Floats, slices: list[int]) -> CellEntry:
    return CellEntry(
        name=cell.name,
        points=len(np.unique(cell.observations.points)),
        low=cell.ground.min(axis=0).tolist(),
        high=cell.ground.max(axis=0).tolist(),
        origin=origin.tolist(),
        slices=slices,
    )


def mean_descriptors(seen: Observations, extractor: Extractor) -> tuple[Ints, Floats]:
    """The points that were seen, and the mean of each one's descriptors."""
    ids, starts = np.unique(seen.points, return_index=True)
    return ids, extractor.quantize(np.add.reduceat(seen.descriptors, starts, dtype=np.float32))


def _slices(cell: Cell) -> Iterator[tuple[int | None, Observations]]:
    yield None, cell.observations
    for number in range(SLICE_COUNT):
        seen = cell.observations[in_slice(cell.headings_deg, number)]
        if len(np.unique(seen.points)) >= _MIN_SLICE_POINTS:
            yield number, seen


def _index_slice(extractor: Extractor, seen: Observations) -> dict[str, Floats]:
    ids, descriptors = mean_descriptors(seen, extractor)
    index = InvertedFile.build(extractor.dequantize(descriptors))
    return {"ids": ids, "descriptors": descriptors, "index": index.to_bytes()}
