"""Checks that need only the map: jumps, breaks in scale, and views that rest on few points."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

from map_builder.checking.stretches import Timeline, stretches_of
from map_builder.parts.continuity import jumps, scale_breaks
from slam_core.arrays import Floats, Mask, rank_in_group
from slam_core.maps.quality import Finding, FindingKind
from slam_core.maps.reconstruction import Reconstruction

_WEAK_POINTS, _WEAK_SHARE = 100, 0.25
_AROUND, _SCALE_HOLDING_POINTS = 2, 30
"""So many points, seen from both sides of it, show that an abrupt change is the camera's own."""
_TESTS: dict[FindingKind, Callable[..., Mask]] = {"jump": jumps, "scale break": scale_breaks}


def view_depths(reconstruction: Reconstruction) -> Floats:
    """Each view's median distance to its points. NaN where it has none."""
    seen, depths = reconstruction.observations, np.full(len(reconstruction.views), np.nan)
    distances = np.linalg.norm(
        reconstruction.points[seen.points] - reconstruction.poses[1][seen.views], axis=1
    )
    middle = rank_in_group(seen.views, distances) == np.bincount(seen.views)[seen.views] // 2
    depths[seen.views[middle]] = distances[middle]
    return depths


def weak_views(reconstruction: Reconstruction) -> Mask:
    counts = np.bincount(reconstruction.observations.views, minlength=len(reconstruction.views))
    return np.asarray(counts < max(_WEAK_POINTS, _WEAK_SHARE * np.median(counts)))


def check_path(
    reconstruction: Reconstruction, timelines: Sequence[Timeline], parts: Sequence[Collection[str]]
) -> list[Finding]:
    """Findings along each video within each part, and then the runs of weak views."""
    numbers = {view.name: number for number, view in enumerate(reconstruction.views)}
    centres, depths, findings = reconstruction.poses[1], view_depths(reconstruction), []
    for timeline in (timeline for timeline in timelines if timeline.start_s is not None):
        for part in parts:
            rows = np.array(
                [row for row, name in enumerate(timeline.names) if name in part and name in numbers], int
            )
            views = [numbers[timeline.names[row]] for row in rows]
            path = np.array(timeline.times_s)[rows], centres[views], depths[views]
            for kind, test in _TESTS.items():
                steps = test(*path)
                for first, last in np.flatnonzero(np.diff(steps, prepend=False, append=False)).reshape(-1, 2):
                    around = views[max(first - _AROUND, 0)], views[min(last + _AROUND, len(views) - 1)]
                    if (
                        kind == "scale break"
                        and _shared_points(reconstruction, *around) >= _SCALE_HOLDING_POINTS
                    ):
                        continue
                    findings.append(
                        Finding(**timeline.stretch(rows[first], rows[last]).model_dump(), kind=kind)
                    )
    weak = {
        view.name
        for view, is_weak in zip(reconstruction.views, weak_views(reconstruction), strict=True)
        if is_weak
    }
    return findings + [
        Finding(**stretch.model_dump(), kind="few points") for stretch in stretches_of(timelines, weak)
    ]


def _shared_points(reconstruction: Reconstruction, first: int, second: int) -> int:
    seen = reconstruction.observations
    return len(np.intersect1d(seen.points[seen.views == first], seen.points[seen.views == second]))
