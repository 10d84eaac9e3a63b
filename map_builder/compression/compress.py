"""A map made small, cell by cell: fewer landmarks, a few descriptors for each, and 16 bytes for those."""

from __future__ import annotations

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from map_builder.compression.landmarks import select_greedy, select_optimal
from map_builder.compression.summary import cluster_means, summarize
from map_builder.partition import DEFAULT_CELL_SIZE_M, Cell, cell_entry, split
from slam_core.annotations import AnnotationFile
from slam_core.arrays import Floats, rank_in_group
from slam_core.errors import InputError
from slam_core.features.codec import Codec
from slam_core.features.index import InvertedFile
from slam_core.geometry.transforms import unrotate
from slam_core.geometry.upright import rectified_angles_deg
from slam_core.maps.compressed import VIEWS_PER_DESCRIPTOR, to_byte_angles, write_codec
from slam_core.maps.manifest import CellEntry, Manifest
from slam_core.maps.slices import slice_path
from slam_core.maps.store import MapStore, MapWriter, writing_map
from slam_core.runtime.progress import SILENT, Progress
from slam_core.settings import Settings

_DEFAULT_SHARE, _DEFAULT_MOST = 0.5, 200_000
_FEWEST = 50
_ATTEMPTS = 8


class CompressSettings(Settings):
    budget_bytes: int | None = Field(default=None, gt=0)
    """For the whole map. Without one, each cell keeps half of its landmarks, and at most 200,000."""
    selection: Literal["optimal", "greedy"] = "optimal"
    cell_size_m: float = Field(default=DEFAULT_CELL_SIZE_M, gt=0)


def compress_map(
    folder: Path, out: Path, settings: CompressSettings, progress: Progress = SILENT
) -> Manifest:
    if folder.resolve() == out.resolve():
        raise InputError(
            f"a compressed map cannot be extended or compressed again, so {folder} is kept: "
            "choose another --out"
        )
    store = MapStore(folder)
    with writing_map(out) as writer:
        manifest = _Compressor(store, settings, writer).run(progress)
    if annotations := AnnotationFile(folder).read():
        AnnotationFile(out).add(annotations)
    return manifest


class _Compressor:
    def __init__(self, store: MapStore, settings: CompressSettings, writer: MapWriter) -> None:
        self._store = store
        self._settings = settings
        self._writer = writer
        self._reconstruction = store.reconstruction()
        self._frame = store.manifest.frame
        self._cell_size = settings.cell_size_m if self._frame.metric else None
        self._cells = list(split(self._reconstruction, self._frame, self._cell_size))
        descriptors = self._reconstruction.observations.descriptors
        self._codec = Codec.train(store.extractor.dequantize(descriptors[:: len(descriptors) // 100_000 + 1]))

    def run(self, progress: Progress) -> Manifest:
        """The size follows from the share of landmarks that is kept only roughly, so that is iterated."""
        self._write_shared()
        budget, fixed, share = self._settings.budget_bytes, self._writer.bytes, 1.0
        if budget:
            share = min(
                (budget - fixed)
                / (70 * sum(len(np.unique(cell.observations.points)) for cell in self._cells)),
                1.0,
            )
        for _ in range(_ATTEMPTS):
            cells = [
                self._write_cell(cell, share) for cell in progress.over(self._cells, "Compressing cells")
            ]
            update = {
                "kind": "compressed",
                "cells": cells,
                "cell_size": self._cell_size,
                "points": sum(cell.points for cell in cells),
            }
            self._writer.finish(manifest := self._store.manifest.model_copy(update=update))
            if not budget or self._writer.bytes <= budget:
                return manifest
            if all(cell.points <= _FEWEST for cell in cells):
                break
            share *= 0.95 * max(budget - fixed, 0) / (self._writer.bytes - fixed)
        raise InputError(
            f"this map does not fit in {budget:,} bytes: give a --budget of at least {self._writer.bytes:,}"
        )

    def _write_shared(self) -> None:
        """With a single cell there is no cell to find, so the views' looks are left out."""
        write_codec(self._writer, self._codec)
        self._writer.views(self._reconstruction.views)
        for name in self._store.manifest.files:
            if name.startswith("mesh/") or (name.startswith("places/") and len(self._cells) > 1):
                (self._writer.folder / name).parent.mkdir(exist_ok=True)
                shutil.copyfile(self._store.path(name), self._writer.folder / name)

    def _write_cell(self, cell: Cell, share: float) -> CellEntry:
        ids, points = np.unique(cell.observations.points, return_inverse=True)
        count = (
            share * len(ids) if self._settings.budget_bytes else min(_DEFAULT_SHARE * len(ids), _DEFAULT_MOST)
        )
        select = select_optimal if self._settings.selection == "optimal" else select_greedy
        kept = np.isin(points, select(points, cell.observations.views, max(int(count), _FEWEST)))
        cell = replace(cell, observations=cell.observations[kept], headings_deg=cell.headings_deg[kept])
        origin = np.median(self._reconstruction.points[cell.observations.points], axis=0)
        for name, values in self._arrays(cell, origin).items():
            self._writer.array(f"{slice_path(cell.name, None)}/{name}", values)
        return cell_entry(cell, origin, [])

    def _arrays(self, cell: Cell, origin: Floats) -> dict[str, Floats]:
        """One row per descriptor. A landmark's rows follow each other, and repeat its position."""
        seen, (rotations, centres) = cell.observations, self._reconstruction.poses
        descriptors = self._store.extractor.dequantize(seen.descriptors)
        clusters = summarize(np.unique(seen.points, return_inverse=True)[1], descriptors)
        means = cluster_means(clusters, descriptors, clusters.max() + 1)
        ranks = rank_in_group(clusters, -np.einsum("nd,nd->n", descriptors, means[clusters]))
        typical = np.flatnonzero(ranks == 0)[np.argsort(clusters[ranks == 0])]
        view_ids, views = np.unique(seen.views, return_inverse=True)
        listed = np.repeat(views[typical, None], VIEWS_PER_DESCRIPTOR, axis=1)
        near = ranks < VIEWS_PER_DESCRIPTOR
        listed[clusters[near], ranks[near]] = views[near]
        rays = replace(self._reconstruction, observations=seen[typical]).observed_rays()
        ups = unrotate(rotations[seen.views[typical]], self._frame.level_from_world[2])
        projected = self._codec.project(means)
        return {
            "offsets": (self._reconstruction.points[seen.points[typical]] - origin).astype(np.float32),
            "codes": self._codec.encode(projected),
            "angles": to_byte_angles(rectified_angles_deg(seen.angles_deg[typical], rays, ups)),
            "views": listed.astype(np.min_scalar_type(len(view_ids))),
            "cameras": (centres[view_ids] - origin).astype(np.float32),
            "index": InvertedFile.build(projected).to_bytes(),
        }
