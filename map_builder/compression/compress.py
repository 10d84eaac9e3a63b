"""Compressing a map cell by cell: fewer landmarks, each with a few descriptors of 16 bytes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from map_builder.compression.landmarks import select_greedy, select_optimal
from map_builder.placing.rebuilding import lineage_of_copy
from map_builder.storing.partition import Cell, cell_entry, learned_descriptors, point_arrays, split
from map_builder.storing.settings import DEFAULT_CELL_SIZE_M, StoringSettings
from slam_core.arrays import Floats, Ints, Mask, rank_in_group
from slam_core.errors import InputError
from slam_core.features.codec import Codec
from slam_core.features.index import InvertedFile
from slam_core.features.summary import cluster_means, summarize
from slam_core.geometry.transforms import unrotate
from slam_core.geometry.upright import rectified_angles_deg
from slam_core.maps.contents.cells import (
    CODEC,
    LEARNED_CODEC,
    VIEWS_PER_DESCRIPTOR,
    learned_path,
    slice_path,
    to_byte_angles,
)
from slam_core.maps.contents.meshes import has_mesh
from slam_core.maps.contents.places import LEARNED_PLACES, write_shortened_learned_index
from slam_core.maps.contents.surfaces import copy_surface, surface_bytes
from slam_core.maps.contents.uncertainty import PointUncertainty
from slam_core.maps.manifest import VIEWS_FILE, CellEntry, Lineage, Manifest
from slam_core.maps.reconstruction import Observations, Reconstruction
from slam_core.maps.replacing import writing_map
from slam_core.maps.store import MapStore, MapWriter
from slam_core.runtime.progress import SILENT, Progress
from slam_core.settings import Settings

# Approximate sizes in a compressed map, for the first guess of how many landmarks fit in a budget.
_BYTES_PER_LANDMARK = 80
_BYTES_PER_LEARNED_LANDMARK = 60
_LEARNED_TABLES_BYTES = 260_000  # The learned features' codec and retrieval index.
_MAX_ATTEMPTS = 8
_CODEC_TRAINING_DESCRIPTORS = 100_000


class CompressSettings(Settings):
    budget_bytes: int | None = Field(default=None, gt=0)
    """For the whole map."""
    selection: Literal["optimal", "greedy"] = "optimal"
    cell_size_m: float = Field(default=DEFAULT_CELL_SIZE_M, gt=0)
    kept_share: float = Field(default=0.5, gt=0, le=1)
    max_cell_landmarks: int = Field(default=200_000, ge=1)
    """Without a budget, a cell keeps that share of its landmarks, up to this many."""
    min_cell_landmarks: int = Field(default=50, ge=1)
    """A budget that leaves a cell fewer is refused, as such a cell would hardly localize an image."""
    max_view_landmarks: int = Field(default=150, ge=1)
    """Each view is assured of up to this many. More spread them evenly, fewer favour the most often seen."""
    selection_timeout_s: float = Field(default=60.0, gt=0)
    """Of the integer program for one cell. Then its best solution so far is used, or the greedy one."""
    max_learned_tables_share: float = Field(default=0.5, gt=0, le=1)
    """If the learned features' fixed tables need more of the budget, all of it goes to SIFT landmarks."""
    max_surface_share: float = Field(default=0.5, gt=0, le=1)
    """If the surface needs more of the budget, it is left out, for the sake of localization."""
    retrieval_axes_per_cell: int = Field(default=32, ge=1)
    """PCA axes of the learned retrieval index. More tell views apart better, and take from the budget."""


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
        step = len(descriptors) // _CODEC_TRAINING_DESCRIPTORS + 1
        sample = reconstruction.extractor.dequantize(descriptors[::step])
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
        self._cells = list(split(self._reconstruction, self._frame, self._cell_size, StoringSettings()))
        self._layer = _Layer.of(self._reconstruction, store)
        learned = self._reconstruction.learned
        self._min_learned_budget_bytes = _LEARNED_TABLES_BYTES / settings.max_learned_tables_share
        fits = (settings.budget_bytes or np.inf) >= self._min_learned_budget_bytes
        self._learned = _Layer.of(learned, store) if learned and fits else None

    def run(self, lineage: Lineage | None, progress: Progress) -> Manifest:
        """Write the map, and again with a smaller share of the landmarks until it fits in the budget."""
        self._write_shared()
        self._write_surface(progress)
        budget = self._settings.budget_bytes
        fixed = self._writer.bytes
        share = self._settings.kept_share
        if self._reconstruction.learned and not self._learned:
            progress.note(
                "the learned features are left out, so the map will fail at night and in other light: "
                f"they need a --budget of {self._min_learned_budget_bytes:,.0f} or more"
            )
        if budget:
            share = min((budget - fixed) / sum(map(self._whole_bytes, self._cells)), 1.0)
        for _ in range(_MAX_ATTEMPTS):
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
            if all(cell.points <= self._settings.min_cell_landmarks for cell in cells):
                break
            share *= 0.95 * max(budget - fixed, 0) / (self._writer.bytes - fixed)  # Aims 5% under.
        raise InputError(
            f"this map does not fit in {budget:,} bytes: give a --budget of at least {self._writer.bytes:,}"
        )

    def _whole_bytes(self, cell: Cell) -> int:
        """About what a cell would take with all its landmarks."""
        learned = len(np.unique(cell.learned.points)) if self._learned and cell.learned else 0
        landmarks = len(np.unique(cell.observations.points))
        return _BYTES_PER_LANDMARK * landmarks + _BYTES_PER_LEARNED_LANDMARK * learned

    def _write_shared(self) -> None:
        """Write what all cells share. A map of one cell needs no SIFT retrieval index to choose a cell."""
        self._writer.table(CODEC, self._layer.codec)
        self._writer.copy(self._store, VIEWS_FILE)  # Byte for byte, as its checksum identifies the frame.
        for name in self._store.manifest.files:
            finds_cells = name.startswith("places/") and not name.startswith(LEARNED_PLACES)
            if name.startswith("mesh/") or (finds_cells and len(self._cells) > 1):
                self._writer.copy(self._store, name)
        if self._learned:
            self._writer.table(LEARNED_CODEC, self._learned.codec)
            axes = self._settings.retrieval_axes_per_cell * len(self._cells)
            write_shortened_learned_index(self._writer, self._store, axes)

    def _write_surface(self, progress: Progress) -> None:
        needed = surface_bytes(self._store)
        share = self._settings.max_surface_share
        if needed <= share * (self._settings.budget_bytes or np.inf):
            copy_surface(self._writer, self._store)
        else:
            progress.note(f"the surface is left out: it needs a --budget of {needed / share:,.0f} or more")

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
        settings = self._settings
        count = max(int(share * len(ids)), settings.min_cell_landmarks)
        if not settings.budget_bytes:
            count = min(count, settings.max_cell_landmarks)
        problem = points, seen.views, count, settings.max_view_landmarks
        if settings.selection == "greedy":
            return np.isin(points, select_greedy(*problem))
        return np.isin(points, select_optimal(*problem, settings.selection_timeout_s))

    def _arrays(self, cell: Cell, origin: Floats) -> dict[str, Floats]:
        """One row per descriptor. A landmark's rows follow each other, and repeat its position."""
        seen = cell.observations
        rotations, centres = self._reconstruction.poses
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
