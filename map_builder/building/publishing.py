"""The last steps of a build: write the map to a staging folder, check it, and then put it in place."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from map_builder.building.pipeline import Loops
from map_builder.checking.held_out import HeldOutResult, localize_held_out
from map_builder.checking.omissions import MISPLACED, Omission, describe_omissions
from map_builder.checking.path import check_path
from map_builder.checking.report import write_map_report
from map_builder.checking.settings import CheckSettings
from map_builder.checking.stored import examine_stored
from map_builder.checking.stretches import Timeline, stretches_of
from map_builder.placing.georeferencing import Georeferenced
from map_builder.views.capture import Capture
from slam_core.maps.manifest import Manifest
from slam_core.maps.quality import Part, Quality, SelfCheck
from slam_core.maps.reconstruction import Reconstruction
from slam_core.maps.replacing import writing_map
from slam_core.maps.store import MapStore
from slam_core.runtime.progress import Progress


@dataclass(frozen=True, eq=False)
class Draft:
    """A map that is ready to be written, and where its views came from."""

    georeferenced: Georeferenced
    parts: list[set[str]]
    """The names of each part's views."""
    captures: Sequence[Capture]
    omissions: Mapping[str, Omission]
    loops: Loops
    poses_given: bool
    frame_is_given: bool = False
    """Whether the user chose its frame, which must then stay even if it replaces a map in another."""
    extends: MapStore | None = None
    """The map that this one adds views to. Its findings and annotations are carried over."""


def publish(
    draft: Draft,
    write: Callable[[Path, Georeferenced], Manifest],
    staging: Path,
    out: Path,
    settings: CheckSettings,
    progress: Progress,
) -> Manifest:
    """Write the map and its report.

    If a held-out frame localizes far from its two neighbouring views, those are removed and the map is
    written again. Not so if the poses were given, or if over half of the views would go.
    """
    manifest = write(staging, draft.georeferenced)
    results = localize_held_out(
        staging, draft.georeferenced.reconstruction, draft.captures, settings, progress
    )
    removed = {name for result in results if result.outcome == "misplaced" for name in result.neighbours}
    if draft.poses_given or 2 * len(removed) > manifest.views:
        removed = set()
    if removed:
        georeferenced = replace(
            draft.georeferenced, reconstruction=_without(draft.georeferenced.reconstruction, removed)
        )
        omissions = {**draft.omissions, **dict.fromkeys(removed, Omission(MISPLACED))}
        draft = replace(
            draft,
            georeferenced=georeferenced,
            parts=[part - removed for part in draft.parts],
            omissions=omissions,
        )
        manifest = write(staging, georeferenced)
    with writing_map(out, progress, draft.extends) as writer:
        for entry in list(staging.iterdir()):
            entry.rename(writer.folder / entry.name)
        manifest = writer.finish(
            manifest.model_copy(update={"quality": _quality(draft, results, bool(removed), settings)})
        )
    write_map_report(out, manifest, draft.georeferenced.reconstruction, draft.captures)
    return manifest


def _quality(
    draft: Draft, results: Sequence[HeldOutResult], removed: bool, settings: CheckSettings
) -> Quality:
    timelines = list(map(Timeline.of, draft.captures))
    earlier = Quality(parts=[])
    if old := draft.extends:
        earlier = old.manifest.quality or examine_stored(old.reconstruction())
    parts = [Part(views=len(part), stretches=stretches_of(timelines, part)) for part in draft.parts]
    if earlier.parts:  # What is added counts to the map's first part.
        added = parts[0].stretches
        first = earlier.parts[0]
        parts = [
            Part(views=first.views + sum(s.views for s in added), stretches=first.stretches + added),
            *earlier.parts[1:],
        ]
    failed = [
        r.finding(removed and r.outcome == "misplaced")
        for r in results
        if r.outcome in ("misplaced", "look-alike")
    ]
    check = SelfCheck(
        held_out=len(results),
        localized=sum(result.outcome != "not localized" for result in results),
        agreeing=sum(result.outcome == "agrees" for result in results),
        loops_closed=len(draft.loops.closed),
        look_alikes_rejected=len(draft.loops.look_alikes),
        findings=earlier.self_check.findings
        + failed
        + check_path(draft.georeferenced.reconstruction, timelines, draft.parts, settings),
    )
    left_out = describe_omissions(timelines, set().union(*draft.parts), draft.omissions)
    return Quality(parts=parts, left_out=earlier.left_out + left_out, self_check=check)


def _without(reconstruction: Reconstruction, names: set[str]) -> Reconstruction:
    """The reconstruction without these views, and without the points that fewer than two views then see."""
    kept = np.array([view.name not in names for view in reconstruction.views])
    seen = reconstruction.observations[kept[reconstruction.observations.views]]
    fewer = replace(
        reconstruction,
        views=[view for view in reconstruction.views if view.name not in names],
        observations=replace(seen, views=(np.cumsum(kept) - 1)[seen.views].astype(np.int32)),
    )
    return fewer.with_points(np.bincount(seen.points, minlength=len(fewer.points)) >= 2)
