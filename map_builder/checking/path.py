"""Checks that need only the map: jumps, breaks in scale, and views that rest on few points."""

from collections.abc import Collection, Sequence

import numpy as np

from map_builder.checking.settings import CheckSettings
from map_builder.checking.stretches import Timeline, runs_of
from map_builder.parts.continuity import CameraPath
from slam_core.arrays import Floats, Mask, median_per_group
from slam_core.maps.quality import Finding
from slam_core.maps.reconstruction import Reconstruction

_AROUND_VIEWS = 2  # Points are shared across a scale break if the views this far to either side see them.


def view_depths(reconstruction: Reconstruction) -> Floats:
    """Each view's median distance to its points. NaN where it has none."""
    seen = reconstruction.observations
    arms = reconstruction.points[seen.points] - reconstruction.poses[1][seen.views]
    return median_per_group(seen.views, np.linalg.norm(arms, axis=1), len(reconstruction.views))


def weak_views(reconstruction: Reconstruction, settings: CheckSettings) -> Mask:
    """Marks the views that observe few points."""
    counts = np.bincount(reconstruction.observations.views, minlength=len(reconstruction.views))
    return np.asarray(counts < max(settings.weak_points, settings.weak_share_of_median * np.median(counts)))


def check_path(
    reconstruction: Reconstruction,
    timelines: Sequence[Timeline],
    parts: Sequence[Collection[str]],
    settings: CheckSettings,
) -> list[Finding]:
    """The jumps and scale breaks along each video within each part, and then the runs of weak views."""
    numbers = {view.name: number for number, view in enumerate(reconstruction.views)}
    centres = reconstruction.poses[1]
    depths = view_depths(reconstruction)
    findings = []
    for timeline in (timeline for timeline in timelines if timeline.start_s is not None):
        for part in parts:
            rows = [row for row, name in enumerate(timeline.names) if name in part and name in numbers]
            views = [numbers[timeline.names[row]] for row in rows]
            path = CameraPath(np.array(timeline.times_s)[rows], centres[views], depths[views])
            for first, last in runs_of(path.jumps(settings.continuity)):
                findings.append(timeline.finding(rows[first], rows[last + 1], "jump"))
            for first, last in runs_of(path.scale_breaks(settings.continuity)):
                around = views[max(first - _AROUND_VIEWS, 0) : last + 2 + _AROUND_VIEWS]
                if _shared_points(reconstruction, around[0], around[-1]) < settings.scale_holding_points:
                    findings.append(timeline.finding(rows[first], rows[last + 1], "scale break"))
    weak = {reconstruction.views[view].name for view in np.flatnonzero(weak_views(reconstruction, settings))}
    return findings + [
        timeline.finding(*run, "few points") for timeline in timelines for run in timeline.runs(weak)
    ]


def open_loops(loops: Sequence[tuple[str, str]], timelines: Sequence[Timeline]) -> list[Finding]:
    """A finding at the later of each two views that seem to show one place, and are apart in the map."""
    return [
        timeline.finding(row, row, "look-alike").model_copy(update={"resembles": first})
        for first, second in loops
        for timeline in timelines
        for row, name in enumerate(timeline.names)
        if name == second
    ]


def _shared_points(reconstruction: Reconstruction, first: int, second: int) -> int:
    seen = reconstruction.observations
    return len(np.intersect1d(seen.points[seen.views == first], seen.points[seen.views == second]))
