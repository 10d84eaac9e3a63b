"""Landmarks with random descriptors, as a map's points and as an image's exact features."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import faiss
import numpy as np

from loc_server.search.estimation.evidence import Evidence
from loc_server.search.estimation.verification import Hypothesis
from loc_server.search.extraction import QueryFeatures
from loc_server.search.matching.matches import Matches
from loc_server.search.retrieval.atlas import SliceKey
from loc_server.search.retrieval.points import FIRST_LEARNED_ID, LearnedPoints, Slice
from loc_server.settings import SearchSettings
from slam_core.arrays import Floats, Ints, Table
from slam_core.estimation.intrinsics import Correction
from slam_core.estimation.resection import Resection
from slam_core.features.extractor import Features
from slam_core.features.index import InvertedFile
from slam_core.features.sift import SIFT
from slam_core.geometry.rays import lift, rays_to
from slam_core.geometry.transforms import Rigid
from slam_core.maps.contents.cells import ViewLists
from slam_core.maps.manifest import WorldFrame
from slam_core.wire.messages import PoseSigmas

THRESHOLD = 0.01


@dataclass(frozen=True, eq=False)
class Landmarks(Table):
    positions: Floats
    descriptors: Ints

    def moved(self, x):
        """A copy that looks the same, and stands elsewhere."""
        return replace(self, positions=self.positions + (x, 0, 0))


def at(x):
    return Rigid(translation=np.array([x, 0.0, 0.0]))


def landmarks(count, seed=0, left=-0.48, right=0.48):
    """In view of a camera at the origin, 4 to 8 away, with rays from `left` to `right`."""
    rng = np.random.default_rng(seed)
    rays = rng.uniform((left, -0.24), (right, 0.24), (count, 2))
    return Landmarks(lift(rays) * rng.uniform(4, 8, (count, 1)), SIFT.quantize(rng.random((count, 128)) ** 4))


def features_of(seen):
    """What a camera at the origin extracts."""
    rays = rays_to(seen.positions)
    return Features(500 * rays, rays, np.full(len(seen), 1e-3), np.zeros(len(seen)), seen.descriptors)


def query_of(seen, learned=False):
    retrieval = SimpleNamespace(index=lambda learned: SimpleNamespace(describe=lambda *_: None))
    return QueryFeatures(features_of(seen), learned, None, retrieval)


def _columns(mapped, first_id):
    return {
        "ids": first_id + np.arange(len(mapped)),
        "origin": np.zeros(3),
        "offsets": mapped.positions.astype(np.float32),
        "stored": mapped.descriptors,
        "packed_uncertainty": None,
        "extractor": SIFT,
        "bytes": 0,
    }


def slice_of(mapped, first_id=0):
    exact = faiss.IndexFlatL2(128)
    exact.add(SIFT.dequantize(mapped.descriptors))
    return Slice(**_columns(mapped, first_id), index=InvertedFile(exact))


def learned_points_of(mapped, rows_by_view):
    views = np.repeat(np.arange(len(rows_by_view)), [len(rows) for rows in rows_by_view])
    lists = ViewLists.of(views, np.concatenate(rows_by_view))
    return LearnedPoints(**_columns(mapped, FIRST_LEARNED_ID), lists=lists)


def atlas_of(*cells, **settings):
    """Stands in for an `Atlas`. Cell n is round x = 100 n, and retrieval ranks the cells in that order."""
    slices = [slice_of(cell, 1000 * number) for number, cell in enumerate(cells)]
    centres = np.array([at(100 * number).translation for number in range(len(cells))])
    index = SimpleNamespace(positions=centres, retrieve=lambda _, count: np.arange(len(cells))[:count])

    def cells_near(position, radius):
        distances = np.abs(centres[:, 0] - position[0])
        return np.argsort(distances)[: max(1, (distances <= radius).sum())]

    return SimpleNamespace(
        settings=SearchSettings(**settings),
        frame=WorldFrame(metric=True, up=(0, -1, 0)),
        cells=[SimpleNamespace(slices=[0]) for _ in cells],
        cells_near=cells_near,
        slice=lambda key: slices[key.cell],
        retrieval=SimpleNamespace(index=lambda learned: index),
    )


REGIONS = np.tan(0.12 * (np.indices((12, 12)).reshape(2, -1).T - 5.5))
"""The ray through the middle of each of 144 image regions."""
DEPTH = 10.0


def hypothesis(count=100, x=0.0, sigma_deg=0.1, explained=1.0, support=None, first_id=0, **tallies):
    """A camera at x. Each inlier is in a region of its own, so the score is count * sqrt(explained)."""
    rays = REGIONS[:count]
    inliers = Matches.exact(
        rays, np.full(count, 1e-3), at(x).apply(DEPTH * lift(rays)), first_id + np.arange(count)
    )
    evidence = Evidence(count if support is None else support, explained, **tallies)
    return Hypothesis(
        SliceKey(0), Resection(at(x), Correction()), inliers, evidence, PoseSigmas(0.01, sigma_deg)
    )
