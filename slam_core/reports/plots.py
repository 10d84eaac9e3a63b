"""The plots that several reports share."""

from collections.abc import Mapping, Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from slam_core.arrays import Floats, Mask
from slam_core.geometry.trajectory import Trajectory
from slam_core.maps.manifest import WorldFrame

BLUE, ORANGE, GREEN, RED, GREY = "#1f6fb2", "#e08a1e", "#2e9e5b", "#c93b3b", "#8a94a0"

matplotlib.rcParams.update(
    {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False, "font.size": 9}
)


def panels(count: int, height_each: float = 1.7) -> tuple[Figure, list[Axes]]:
    """A figure of panels one above the other, on one x axis."""
    figure = Figure((9, 0.5 + count * height_each), layout="constrained")
    return figure, list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])


def near_paths(points: Floats, paths: Floats) -> Mask:
    """Which points to plot: those within three times the median distance from the paths, and at most 99%.

    Otherwise a few far points would set the scale, and shrink the rest to a dot.
    """
    centres = paths if len(paths) else np.median(points, axis=0, keepdims=True)
    distances = KDTree(centres).query(points)[0]
    return np.asarray(distances <= min(3 * np.median(distances), np.percentile(distances, 99)))


def from_above(frame: WorldFrame, points: Floats, paths: Mapping[str, Floats]) -> Figure:
    """Plot paths over the points near them."""
    figure, (axes,) = panels(1, 5.0)
    ground = frame.ground(points)
    if len(ground):
        ground = ground[near_paths(ground, frame.ground(np.vstack([np.empty((0, 3)), *paths.values()])))]
        x, y = ground[:: len(ground) // 30_000 + 1].T
        axes.scatter(x, y, s=1.5, c="#b9c1ca", linewidths=0)
    for (name, path), colour in zip(paths.items(), (BLUE, ORANGE, "black"), strict=False):
        start = [0] if len(path) else []
        axes.plot(*frame.ground(path).T, "o-", c=colour, lw=1.1, label=name, markevery=start, markersize=4)
    unit = "m" if frame.metric else "arbitrary units"
    axes.set(
        xlabel=f"east ({unit})" if frame.origin else unit, ylabel=f"north ({unit})" if frame.origin else unit
    )
    axes.set_aspect("equal", adjustable="datalim")
    if paths:
        axes.legend(frameon=False)
    return figure


def frame_of(path: Trajectory, metric: bool) -> WorldFrame:
    """A frame for plotting a path that has no map. Its up direction is the mean of the cameras' -y axes."""
    up = -path.rotations[:, :, 1].sum(axis=0) + (0, -1e-9, 0)
    return WorldFrame(metric=metric, up=up.tolist())


def bars(labels: Sequence[str], parts: Mapping[str, Sequence[float]], unit: str) -> Figure:
    """Plot a stacked horizontal bar for each label. `parts` gives each segment's name and lengths."""
    figure, (axes,) = panels(1, 0.7 + 0.35 * len(labels))
    left = np.zeros(len(labels))
    for name, values in parts.items():
        axes.barh(range(len(labels)), np.nan_to_num(values), left=left, height=0.6, label=name)
        left += np.nan_to_num(values)
    for row, total in enumerate(left):
        text = f" {total:.3g}" if total < 1000 else f" {total:.0f}"
        axes.annotate(text if total else " none", (total, row), va="center")
    axes.set_yticks(range(len(labels)), labels)
    axes.set(xlabel=unit, xlim=(0, 1.1 * max(left.max(), 1e-9)), ylim=(len(labels) - 0.5, -0.5))
    if len(parts) > 1:
        figure.legend(loc="outside upper center", ncols=len(parts), frameon=False)
    return figure
