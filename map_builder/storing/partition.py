"""Splitting a reconstruction into cells and orientation slices.

A cell is a square of ground. It holds every point that the views on or near it saw, however far
away that point is, so one cell is enough for a camera that stands in it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from map_builder.storing.settings import StoringSettings
from slam_core.arrays import Floats, Ints, Mask
from slam_core.features.extractor import Extractor
from slam_core.features.index import InvertedFile
from slam_core.features.summary import cluster_means, summarize
from slam_core.maps.contents.cells import SLICE_COUNT, ViewLists, in_slice, learned_path, slice_path
from slam_core.maps.contents.uncertainty import PointUncertainty
from slam_core.maps.manifest import CellEntry, WorldFrame
from slam_core.maps.reconstruction import Observations, Reconstruction, point_batches
from slam_core.maps.store import MapWriter
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import Workers


@dataclass(frozen=True, eq=False)
class Cell:
    name: str
    ground: Floats
    """Where the cell's own views are, seen from above."""
    observations: Observations
    headings_deg: Floats
    """The direction in which each observation was made."""
    learned: Observations | None
    """What the same views saw of the learned points."""


def write_cells(
    writer: MapWriter,
    reconstruction: Reconstruction,
    frame: WorldFrame,
    cell_size: float | None,
    on_mesh: bool,
    settings: StoringSettings,
    workers: Workers,
    progress: Progress,
) -> list[CellEntry]:
    """Write each cell's slices and learned features. Points `on_mesh` have the model's exact depths."""
    learned = reconstruction.learned
    entries = []
    uncertainty = PointUncertainty.of(reconstruction, on_mesh).packed()
    learned_uncertainty = PointUncertainty.of(learned, on_mesh).packed() if learned else np.empty(0)
    extractor = reconstruction.extractor
    for cell in progress.over(split(reconstruction, frame, cell_size, settings), "Indexing cells"):
        slices = dict(_slices(cell, settings.min_slice_points))
        origin = np.median(reconstruction.points[cell.observations.points], axis=0)
        means = (mean_descriptors(cell.observations, chosen, extractor) for chosen in slices.values())
        for number, arrays in zip(slices, workers.map(partial(_index_slice, extractor), means), strict=True):
            arrays |= point_arrays(reconstruction, uncertainty, arrays["ids"], origin)
            writer.arrays(slice_path(cell.name, number), arrays)
        if learned and cell.learned:
            ids, descriptors, lists = learned_descriptors(cell.learned, learned.extractor)
            arrays = point_arrays(learned, learned_uncertainty, ids, origin)
            writer.arrays(learned_path(cell.name), {"ids": ids, "descriptors": descriptors, **arrays})
            lists.write(writer, learned_path(cell.name))
        entries.append(cell_entry(cell, origin, [number for number in slices if number is not None]))
    return entries


def point_arrays(
    reconstruction: Reconstruction, uncertainty: Floats, ids: Ints, origin: Floats
) -> dict[str, Floats]:
    """These points' float32 offsets from the cell's origin, and their packed uncertainty."""
    return {
        "offsets": (reconstruction.points[ids] - origin).astype(np.float32),
        "uncertainty": uncertainty[ids],
    }


def learned_descriptors(seen: Observations, extractor: Extractor) -> tuple[Ints, Ints, ViewLists]:
    """Cluster each point's descriptors. Gives each cluster's point, its mean, and the views that saw it."""
    rows = np.empty(len(seen), np.int64)
    descriptors = []
    count = 0
    for batch in point_batches(seen.points):
        vectors = extractor.dequantize(seen.descriptors[batch])
        clusters = summarize(np.unique(seen.points[batch], return_inverse=True)[1], vectors)
        descriptors.append(extractor.quantize(cluster_means(clusters, vectors, clusters.max() + 1)))
        rows[batch] = count + clusters
        count += len(descriptors[-1])
    ids = seen.points[np.unique(rows, return_index=True)[1]]
    return ids, np.vstack(descriptors), ViewLists.of(seen.views, rows)


def split(
    reconstruction: Reconstruction, frame: WorldFrame, cell_size: float | None, settings: StoringSettings
) -> Iterator[Cell]:
    """The cells that hold views. Without a size, everything is one cell."""
    seen = reconstruction.observations
    centres = reconstruction.poses[1]
    learned = reconstruction.learned
    headings_deg = frame.headings_deg(reconstruction.points[seen.points] - centres[seen.views])
    ground = frame.ground(centres)
    in_grid = (ground - ground.min(axis=0)) / (cell_size or np.inf)
    squares = np.floor(in_grid).astype(int)
    for square in np.unique(squares, axis=0):
        views = (np.abs(in_grid - square - 0.5) <= 0.5 + settings.cell_overlap_share).all(axis=1)
        if (near := views[seen.views]).any():
            own = ground[(squares == square).all(axis=1)]
            more = _seen_by(views, learned.observations) if learned else None
            yield Cell(f"{square[0]}_{square[1]}", own, _seen_by(views, seen), headings_deg[near], more)


def cell_entry(cell: Cell, origin: Floats, slices: list[int]) -> CellEntry:
    return CellEntry(
        name=cell.name,
        points=len(np.unique(cell.observations.points)),
        low=cell.ground.min(axis=0).tolist(),
        high=cell.ground.max(axis=0).tolist(),
        origin=origin.tolist(),
        slices=slices,
        learned_points=len(np.unique(cell.learned.points)) if cell.learned else 0,
    )


def mean_descriptors(seen: Observations, chosen: Mask, extractor: Extractor) -> tuple[Ints, Ints]:
    """The points of the chosen observations, and the mean of each one's descriptors."""
    means = []
    for batch in (seen[rows][chosen[rows]] for rows in point_batches(seen.points) if chosen[rows].any()):
        points = np.unique(batch.points, return_inverse=True)[1]
        vectors = cluster_means(points, extractor.dequantize(batch.descriptors), points[-1] + 1)
        means.append(extractor.quantize(vectors))
    return np.unique(seen.points[chosen]), np.vstack(means)


def _seen_by(views: Mask, seen: Observations) -> Observations:
    """The observations of some views. A map of one cell is spared the copy."""
    return seen if views.all() else seen[views[seen.views]]


def _slices(cell: Cell, min_points: int) -> Iterator[tuple[int | None, Mask]]:
    """The whole cell, and each slice that has enough points, with its choice of the cell's observations."""
    yield None, np.ones(len(cell.observations), bool)
    for number in range(SLICE_COUNT):
        chosen = in_slice(cell.headings_deg, number)
        if len(np.unique(cell.observations.points[chosen])) >= min_points:
            yield number, chosen


def _index_slice(extractor: Extractor, means: tuple[Ints, Ints]) -> dict[str, Floats]:
    ids, descriptors = means
    index = InvertedFile.build(extractor.dequantize(descriptors))
    return {"ids": ids, "descriptors": descriptors, "index": index.to_bytes()}
