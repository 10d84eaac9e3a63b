"""`MAP.report.html`: the map from above and from the side, and pictures of what is weak or missing."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from map_builder.views.capture import Capture
from slam_core.arrays import Floats
from slam_core.maps.manifest import Manifest
from slam_core.maps.quality import Quality, Stretch
from slam_core.maps.reconstruction import Reconstruction
from slam_core.reports.page import Page
from slam_core.reports.plots import BLUE, GREEN, ORANGE, RED, near_paths

_MAX_ILLUSTRATED = 40  # Later stretches get no thumbnails, to keep the page small.
_MAX_POINTS = 40_000  # In a plot.


def report_path(folder: Path) -> Path:
    return folder.resolve().with_name(f"{folder.resolve().name}.report.html")


def write_map_report(
    folder: Path, manifest: Manifest, reconstruction: Reconstruction, captures: Sequence[Capture]
) -> None:
    quality = manifest.quality
    page = Page(f"Map {folder.resolve().name}", manifest.frame.in_words())
    assert quality is not None
    check = quality.self_check
    page.text(f"Verdict: {quality.verdict.rstrip('.')}.")
    for advice in quality.advice:
        page.text(f"{advice[0].upper()}{advice[1:]}.")
    page.figures(
        {
            "views": manifest.views,
            "views left out": sum(stretch.views for stretch in quality.left_out),
            "points": f"{manifest.points:,}",
            "parts": len(quality.parts),
            "pairs that closed a loop": check.loops_closed,
            "look-alike pairs rejected": check.look_alikes_rejected,
        }
    )
    page.text(f"Self-check: {check.in_words()}.")
    if up := manifest.frame.up_in_words():
        page.text(f"Up is {up}.")
    if manifest.fit:
        page.text(f"{manifest.fit.in_words()}.")
    page.plot("From above and from the side", _plan_and_elevation(manifest, reconstruction, captures))
    thumbnails = {
        image.name: jpeg
        for each in captures
        for image, jpeg in zip(each.images, each.thumbnails, strict=True)
    }
    missing = {f"{s.in_words()}: {s.reason}. To join it, {s.remedy}.": s for s in quality.left_out}
    _illustrate(page, "Left out", missing, thumbnails)
    doubtful = {f"{f.in_words()[0].upper()}{f.in_words()[1:]}.": f for f in check.findings}
    _illustrate(page, "Weak or doubtful", doubtful, thumbnails)
    page.write(report_path(folder))


def _illustrate(
    page: Page, heading: str, stretches: Mapping[str, Stretch], thumbnails: Mapping[str, bytes]
) -> None:
    """Show each stretch's text, and thumbnails of its ends, its middle, and the views on either side."""
    names = list(thumbnails)
    if stretches:
        page.heading(heading)
    for number, (text, stretch) in enumerate(stretches.items()):
        page.text(text)
        if number < _MAX_ILLUSTRATED and {stretch.first, stretch.last} <= thumbnails.keys():
            first, last = names.index(stretch.first), names.index(stretch.last)
            captions = dict.fromkeys((first, (first + last) // 2, last), "")
            captions |= {first - 1: "before: ", last + 1: "after: "}
            rows = [row for row in sorted(captions) if 0 <= row < len(names)]
            page.pictures({captions[row] + names[row]: thumbnails[names[row]] for row in rows})


def _plan_and_elevation(
    manifest: Manifest, reconstruction: Reconstruction, captures: Sequence[Capture]
) -> Figure:
    """Plot the map from above, and from the side across the path's longest extent."""
    frame = manifest.frame
    quality = manifest.quality
    assert quality is not None
    centres = reconstruction.poses[1] @ frame.level_from_world.T
    every = slice(None, None, len(reconstruction.points) // _MAX_POINTS + 1)
    points = reconstruction.points[every] @ frame.level_from_world.T
    colours = reconstruction.colours[every] / 255
    near = near_paths(points, centres)
    longest = np.linalg.svd(centres[:, :2] - centres[:, :2].mean(axis=0), full_matrices=False)[2][0]
    unit = "m" if frame.metric else "arbitrary units"
    figure = Figure((9, 9), layout="constrained")
    plan, elevation = figure.subplots(2, height_ratios=[3, 2])
    for axes, onto in ((plan, np.eye(3)[:, :2]), (elevation, np.column_stack([[*longest, 0], [0, 0, 1]]))):
        axes.scatter(*(points[near] @ onto).T, s=1.2, c=0.75 * colours[near], linewidths=0, alpha=0.6)
        _draw_path(axes, centres @ onto, reconstruction, quality, captures)
        axes.set_aspect("equal", adjustable="datalim")
    plan.set(
        xlabel=f"east ({unit})" if frame.origin else unit, ylabel=f"north ({unit})" if frame.origin else unit
    )
    elevation.set(xlabel=f"along the walk ({unit})", ylabel=f"up ({unit})")
    handles, labels = plan.get_legend_handles_labels()
    plan.legend(dict(zip(labels, handles, strict=True)).values(), dict.fromkeys(labels), frameon=False)
    return figure


def _draw_path(
    axes: Axes, places: Floats, reconstruction: Reconstruction, quality: Quality, captures: Sequence[Capture]
) -> None:
    """Draw the views, joined along each video. A cross marks each end of a missing stretch."""
    numbers = {view.name: number for number, view in enumerate(reconstruction.views)}
    axes.plot(*places.T, ".", color=BLUE, markersize=3, label="views")
    for capture in captures:
        rows = np.array([numbers.get(image.name, -1) for image in capture.images])
        path = np.where(rows[:, None] >= 0, places[rows], np.nan)
        axes.plot(*path.T, color=BLUE, linewidth=0.8 * capture.is_video)
        axes.plot(*path[rows >= 0][:1].T, "o", color=GREEN, label="start")
        if len(edges := np.flatnonzero(np.diff(rows >= 0))):
            ends = places[np.maximum(rows[edges], rows[edges + 1])]
            axes.plot(*ends.T, "x", color=RED, markersize=9, label="a stretch is missing")
    for finding in quality.self_check.findings:
        if {finding.first, finding.last} <= numbers.keys():
            colour, size = (ORANGE, 4) if finding.kind == "few points" else (RED, 7)
            marked = places[numbers[finding.first] : numbers[finding.last] + 1]
            axes.plot(*marked.T, "o", color=colour, markersize=size, label=finding.kind)
