"""Array types, and tables whose columns are arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs lose the element type in most arithmetic, so these names document it instead.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]
Image: TypeAlias = NDArray[Any]
"""8-bit, grey (height, width) or BGR (height, width, 3)."""


@dataclass(frozen=True, eq=False)
class Table:
    """Base of dataclasses whose fields are arrays of one length, which are indexed and joined together."""

    def _columns(self) -> list[NDArray[Any]]:
        return list(vars(self).values())

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, rows: Ints | Mask | slice) -> Self:
        if isinstance(rows, slice):
            return type(self)(*[column[rows] for column in self._columns()])
        rows = rows.nonzero()[0] if rows.dtype == bool else rows  # `take` is several times faster.
        return type(self)(*[column.take(rows, axis=0) for column in self._columns()])

    @classmethod
    def join(cls, tables: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(table._columns() for table in tables), strict=True)))


def unit(vectors: Floats) -> Floats:
    """The vectors along the last axis, scaled to length one. Zero stays zero."""
    scaled: Floats = vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)
    return scaled


def find_sorted(sorted_keys: Ints, wanted: Ints) -> tuple[Ints, Mask]:
    """The row of each wanted key, and whether the key is there at all."""
    if len(sorted_keys) == 0:
        return np.zeros(len(wanted), np.int64), np.zeros(len(wanted), bool)
    rows = np.minimum(np.searchsorted(sorted_keys, wanted), len(sorted_keys) - 1)
    return rows, sorted_keys[rows] == wanted


def best_per_group(groups: Ints, costs: Floats) -> Ints:
    """The row of least cost in each group, in the order of the groups."""
    order = np.lexsort((costs, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def rank_in_group(groups: Ints, costs: Floats) -> Ints:
    """For each row, its rank by cost within its group. The cheapest has rank 0."""
    order = np.lexsort((costs, groups))
    ranks = np.empty(len(order), np.int64)
    ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return ranks


def rows_per_group(groups: Ints, count: int) -> list[Ints]:
    """The ascending rows of each of `count` groups."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.searchsorted(groups[order], range(1, count)))


def sum_per_group(groups: Ints, values: Floats, count: int) -> Floats:
    """Sums of the rows of `values`, of any trailing shape, over `count` groups."""
    columns = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
    sums = [np.bincount(groups, column, count) for column in columns]
    return np.stack(sums, axis=1).reshape(count, *values.shape[1:])


def mean_per_group(groups: Ints, values: Floats) -> Floats:
    """Means of the rows (n, d) of `values`, over groups that are numbered from 0 with no gap."""
    counts = np.bincount(groups)
    return np.asarray(sum_per_group(groups, values, len(counts)) / counts[:, None])


def median_per_group(groups: Ints, values: Floats, count: int) -> Floats:
    """The median of the values in each of `count` groups. NaN for an empty one."""
    return np.array(
        [np.median(values[rows]) if len(rows) else np.nan for rows in rows_per_group(groups, count)]
    )


def group_by_cube(points: Floats, side: float) -> Ints:
    """Label points by their voxel, numbering the occupied voxels from 0. The grid may be 2^20 across."""
    keys = np.floor(points / side).astype(np.int64) @ (1, 1 << 20, 1 << 40)
    return np.unique(keys, return_inverse=True)[1]


def interpolate(at: Floats | float, times: Floats, rows: Floats) -> Floats:
    """`np.interp` on each column of `rows`. The result has the shape of `at`, and then the columns."""
    return np.stack([np.interp(at, times, column) for column in rows.T], axis=-1)


def expand_ranges(starts: Ints, counts: Ints) -> Ints:
    """The concatenation of `range(start, start + count)` over all pairs."""
    offsets = np.cumsum(counts) - counts
    expanded: Ints = np.repeat(starts - offsets, counts) + np.arange(counts.sum())
    return expanded


def pixel_grid(width: int, height: int) -> Ints:
    """Every (x, y) of an image, row by row."""
    return np.indices((height, width))[::-1].reshape(2, -1).T
