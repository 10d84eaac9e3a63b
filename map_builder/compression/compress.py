"""A map made small, cell by cell: fewer landmarks, a few descriptors for each, and 16 bytes for those."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from map_builder.compression.landmarks import select_greedy, select_optimal
from map_builder.placing.rebuilding import lineage_of_copy
from map_builder.storing.partition import (
    DEFAULT_CELL_SIZE_M,
    Cell,
    cell_entry,
    learned_descriptors,
    point_arrays,
    split,
)
from slam_core.arrays import Floats, Ints, Mask, rank_in_group
from slam_core.errors import InputError
from slam_core.features.codec import Codec
from slam_core.features.index import InvertedFile
from slam_core.features.summary import cluster_means, summarize
from slam_core.geometry.transforms import unrotate
from slam_core.geometry.upright import rectified_angles_deg
from slam_core.maps.compressed import LEARNED_CODEC, VIEWS_PER_DESCRIPTOR, to_byte_angles, write_codec
from slam_core.maps.manifest import VIEWS_FILE, CellEntry, Lineage, Manifest
from slam_core.maps.meshes import has_mesh
from slam_core.maps.places import LEARNED_PLACES, write_shortened_learned_index
from slam_core.maps.reconstruction import Observations, Reconstruction
from slam_core.maps.replacing import writing_map
from slam_core.maps.slices import learned_path, slice_path
from slam_core.maps.store import MapStore, MapWriter
from slam_core.maps.uncertainty import PointUncertainty
from slam_core.runtime.progress import SILENT, Progress
from slam_core.settings import Settings

_DEFAULT_SHARE, _DEFAULT_MOST = 0.5, 200_000
_FEWEST = 50
_ATTEMPTS = 8
_BYTES_PER_LANDMARK, _BYTES_PER_LEARNED = 80, 60
_RETRIEVAL_AXES_PER_CELL = 32
_LEARNED_TABLES_BYTES, _LEARNED_TABLES_SHARE = 260_000, 0.5
"""The learned features' codec and retrieval index, and the most of a budget that they may take."""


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
    with writing_map(out, progress, store) as writer:
        return _Compressor(store, settings, writer).run(lineage_of_copy(store, out, [], progress), progress)


@dataclass(frozen=True, eq=False)
class _Layer:
    """The points of one kind of feature, and what is needed to store them."""

    reconstruction: Reconstruction
    codec: Codec
    uncertainty: Floats

    @staticmethod
    def of(reconstruction: Reconstruction, store: MapStore) -> _Layer:
        descriptors = reconstruction.observations.descriptors
        sample = reconstruction.extractor.dequantize(descriptors[:: len(descriptors) // 100_000 + 1])
        uncertainty = PointUncertainty.of(reconstruction, has_mesh(store))
        return _Layer(reconstruction, Codec.train(sample), uncertainty.packed())

    def geometry(self, ids: Ints, origin: Floats) -> dict[str, Floats]:
        return point_arrays(self.reconstruction, self.uncertainty, ids, origin)


class _Compressor:
    def __init__(self, store: MapStore, settings: CompressSettings, writer: MapWriter) -> None:
        self._store = store
        self._settings = settings
        self._writer = writer
        self._reconstruction = store.reconstruction()
        self._frame = store.manifest.frame
        self._cell_size = settings.cell_size_m if self._frame.metric else None
        self._cells = list(split(self._reconstruction, self._frame, self._cell_size))
        self._layer = _Layer.of(self._reconstruction, store)
        learned = self._reconstruction.learned
        fits = _LEARNED_TABLES_SHARE * (settings.budget_bytes or np.inf) >= _LEARNED_TABLES_BYTES
        self._learned = _Layer.of(learned, store) if learned and fits else None

    def run(self, lineage: Lineage | None, progress: Progress) -> Manifest:
        """The size follows from the share of landmarks that is kept only roughly, so that is iterated."""
        self._write_shared()
        budget, fixed, share = self._settings.budget_bytes, self._writer.bytes, 1.0
        if self._reconstruction.learned and not self._learned:
            progress.note(
                "the learned features are left out, so the map will fail at night and in other light: "
                f"they need a --budget of {_LEARNED_TABLES_BYTES / _LEARNED_TABLES_SHARE:,.0f} or more"
            )
        if budget:
            share = min((budget - fixed) / sum(map(self._whole_bytes, self._cells)), 1.0)
        for _ in range(_ATTEMPTS):
            cells = [
                self._write_cell(cell, share) for cell in progress.over(self._cells, "Compressing cells")
            ]
            update = {
                "kind": "compressed",
                "lineage": lineage,
                "learned_extractor": self._store.manifest.learned_extractor if self._learned else None,
                "cells": cells,
                "cell_size": self._cell_size,
                "points": sum(cell.points for cell in cells),
            }
            manifest = self._writer.finish(self._store.manifest.model_copy(update=update))
            if not budget or self._writer.bytes <= budget:
                return manifest
            if all(cell.points <= _FEWEST for cell in cells):
                break
            share *= 0.95 * max(budget - fixed, 0) / (self._writer.bytes - fixed)
        raise InputError(
            f"this map does not fit in {budget:,} bytes: give a --budget of at least {self._writer.bytes:,}"
        )

    def _whole_bytes(self, cell: Cell) -> int:
        """About what a cell would take with all its landmarks."""
        learned = len(np.unique(cell.learned.points)) if self._learned and cell.learned else 0
        return _BYTES_PER_LANDMARK * len(np.unique(cell.observations.points)) + _BYTES_PER_LEARNED * learned

    def _write_shared(self) -> None:
        """Write what all cells share. A single cell need not be found, so it has no SIFT retrieval index."""
        write_codec(self._writer, self._layer.codec)
        self._writer.copy(self._store, VIEWS_FILE)  # Byte for byte, as its checksum identifies the frame.
        for name in self._store.manifest.files:
            finds_cells = name.startswith("places/") and not name.startswith(LEARNED_PLACES)
            if name.startswith("mesh/") or (finds_cells and len(self._cells) > 1):
                self._writer.copy(self._store, name)
        if self._learned:
            write_codec(self._writer, self._learned.codec, LEARNED_CODEC)
            write_shortened_learned_index(
                self._writer, self._store, _RETRIEVAL_AXES_PER_CELL * len(self._cells)
            )

    def _write_cell(self, cell: Cell, share: float) -> CellEntry:
        kept = self._select(cell.observations, share)
        learned = cell.learned[self._select(cell.learned, share)] if self._learned and cell.learned else None
        cell = Cell(cell.name, cell.ground, cell.observations[kept], cell.headings_deg[kept], learned)
        origin = np.median(self._reconstruction.points[cell.observations.points], axis=0)
        self._writer.arrays(slice_path(cell.name, None), self._arrays(cell, origin))
        if (layer := self._learned) and learned:
            extractor = layer.reconstruction.extractor
            ids, descriptors, lists = learned_descriptors(learned, extractor)
            codes = layer.codec.encode(layer.codec.project(extractor.dequantize(descriptors)))
            self._writer.arrays(learned_path(cell.name), {"codes": codes, **layer.geometry(ids, origin)})
            lists.write(self._writer, learned_path(cell.name))
        return cell_entry(cell, origin, [])

    def _select(self, seen: Observations, share: float) -> Mask:
        """Which observations are of the landmarks that stay."""
        ids, points = np.unique(seen.points, return_inverse=True)
        count = (
            share * len(ids) if self._settings.budget_bytes else min(_DEFAULT_SHARE * len(ids), _DEFAULT_MOST)
        )
        select = select_optimal if self._settings.selection == "optimal" else select_greedy
        return np.isin(points, select(points, seen.views, max(int(count), _FEWEST)))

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
        projected = self._layer.codec.project(means)
        return {
            **self._layer.geometry(seen.points[typical], origin),
            "codes": self._layer.codec.encode(projected),
            "angles": to_byte_angles(rectified_angles_deg(seen.angles_deg[typical], rays, ups)),
            "views": listed.astype(np.min_scalar_type(len(view_ids))),
            "cameras": (centres[view_ids] - origin).astype(np.float32),
            "index": InvertedFile.build(projected).to_bytes(),
        }
