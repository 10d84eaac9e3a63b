"""Choosing the frame of a map that replaces another, so that annotations stay on their things.

A map of the same place moves into the old frame, unless that would undo something that the user gave: poses,
a scale or a better geo-registration. Then it keeps its own, and records the similarity from the old one.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from loc_server.search.locator import Locator
from map_builder.placing.georeferencing import Georeferenced
from map_builder.placing.map_alignment import MapAlignment, RebuildSettings, ViewTie, align_to_map
from map_builder.views.features import ViewFeatures
from slam_core.errors import AnchorSlamError
from slam_core.geometry.transforms import Similarity
from slam_core.maps.annotation_file import enu_from_enu
from slam_core.maps.manifest import FILE_NAME, Lineage, Manifest, StoredSimilarity
from slam_core.maps.reconstruction import View
from slam_core.maps.store import MapStore
from slam_core.runtime.progress import Progress

_HEIGHT_WEIGHTS = (1, 1, 1 / 3)  # A GPS receiver's height is three times worse than its position.


def in_place_of(
    out: Path,
    new: Georeferenced,
    images: Iterable[ViewFeatures],
    frame_is_given: bool,
    settings: RebuildSettings,
    progress: Progress,
) -> Georeferenced:
    """`new` in the frame that it should have at `out`. With `frame_is_given` it is never moved."""
    if not (out / FILE_NAME).exists():
        return new
    try:
        store = MapStore(out)
        if _knows(new.lineage, store.manifest.frame_id):
            return new
        found = _align(new, images, store, settings, progress)
    except AnchorSlamError as error:
        found = str(error).rsplit(": ", 1)[0]  # The cause, without a remedy that no longer applies.
    if isinstance(found, str):
        progress.note(f"the new map has a frame of its own, as it cannot be tied to the old {out}: {found}")
        return new
    if found.disagreeing:
        progress.note(
            f"the old and the new map differ in shape at {len(found.disagreeing)} views, such as "
            f"{found.disagreeing[0].name}: check any content there"
        )
    placed, verdict = choose_frame(new, store.manifest, found, frame_is_given, settings)
    progress.note(
        f"{len(found.agreeing)} views tie the new map to the old {out}, to within "
        f"{found.error_of_depth(found.old_from_new):.1%} of their depth. {verdict}"
    )
    return placed


def lineage_of_copy(
    source: MapStore, out: Path, images: Iterable[ViewFeatures], progress: Progress
) -> Lineage | None:
    """For a map that is written to `out` with the views and the frame of `source`."""
    copy = Georeferenced(source.reconstruction(), source.manifest.frame, lineage=source.manifest.passed_on)
    return in_place_of(out, copy, images, True, RebuildSettings(), progress).lineage


def choose_frame(
    new: Georeferenced, old: Manifest, found: MapAlignment, frame_is_given: bool, settings: RebuildSettings
) -> tuple[Georeferenced, str]:
    """The new map with its lineage, and a sentence that tells the user which frame it is in and why."""
    stays = "It is in the old frame, so content and sessions stay put"
    old_from_new, objection = found.old_from_new, None
    if frame_is_given:
        objection = "the given poses set its frame"
        if found.error_of_depth(Similarity()) < settings.same_frame_error_of_depth:
            lineage = _with_link(new.lineage, old, Similarity()) if new.lineage else old.passed_on
            return replace(new, lineage=lineage), stays
    elif new.frame.origin:
        objection = _objection_on_earth(new, old, found, settings)
        if old.frame.origin and not (objection or new.fit):  # Surveyed poses change only their origin.
            old_from_new = enu_from_enu(old.frame.origin, new.frame.origin)
    elif new.frame.metric and not old.frame.metric:
        objection = "it is in metres and the old map was not"
    elif new.frame.metric and abs(old_from_new.scale - 1) > settings.same_scale_share:
        objection = f"its metre measures {old_from_new.scale:.3f} m in the old map"
    if objection:
        linked = replace(new, lineage=_with_link(new.lineage, old, old_from_new.inverse()))
        moves = "annotations move into the new frame, and sessions must localize again"
        return linked, f"As {objection}, {moves}"
    if old.frame.metric and not new.frame.metric:
        stays += ". It takes its scale from the old map"
    moved = new.reconstruction.moved(old_from_new)
    return replace(new, reconstruction=moved, frame=old.frame, fit=old.fit, lineage=old.passed_on), stays


def _objection_on_earth(
    new: Georeferenced, old: Manifest, found: MapAlignment, settings: RebuildSettings
) -> str | None:
    """Why a geo-registered map must not take the old map's place on the Earth, if anything."""
    if not (old.frame.origin and new.frame.origin):
        return "it is on the Earth and the old map was not"
    if new.frame.heights not in (old.frame.heights, "unknown"):
        return "its heights have another datum"
    by_earth = enu_from_enu(old.frame.origin, new.frame.origin)
    if found.error_of_depth(by_earth) < settings.same_frame_error_of_depth:
        return None
    points = np.vstack([tie.points_in_new for tie in found.agreeing])
    offsets = by_earth.apply(points) - found.old_from_new.apply(points)
    apart_m = float(np.median(np.linalg.norm(offsets, axis=1)))
    radius_m = float(np.linalg.norm(points.std(axis=0)))
    old_sigma_m, new_sigma_m = (
        fit.sigma_m + np.radians(fit.sigma_deg) * radius_m if fit else 0.0 for fit in (old.fit, new.fit)
    )
    weighted_m = np.median(np.linalg.norm(offsets * _HEIGHT_WEIGHTS, axis=1))
    if weighted_m > settings.same_place_sigmas * np.hypot(old_sigma_m, new_sigma_m):
        return f"it lies {apart_m:.2f} m from the old map on the Earth, more than their errors explain"
    if settings.better_fit_ratio * new_sigma_m < old_sigma_m:
        return f"it is placed on the Earth more exactly, {apart_m:.2f} m from the old map"
    return None


def _align(
    new: Georeferenced,
    images: Iterable[ViewFeatures],
    old: MapStore,
    settings: RebuildSettings,
    progress: Progress,
) -> MapAlignment | str:
    old_views = old.views()
    if len(shared := _shared_views(new.reconstruction.views, old_views)) >= settings.min_agreeing_views:
        return MapAlignment(Similarity(), shared, [])
    if not old.manifest.cells:
        return "it has no points"
    if not (pictures := {image.name: image.picture for image in images if image.picture}):
        return "this command has no pictures to compare"
    return align_to_map(new.reconstruction, pictures, Locator(old.folder), old_views, settings, progress)


def _shared_views(new: Sequence[View], old: Sequence[View]) -> list[ViewTie]:
    """Ties for the views of one map, if the other has all of them under the same names at the same poses."""
    poses = {view.name: view.world_from_camera.matrix for view in old}
    shared = [
        ViewTie(view.name, view.world_from_camera.apply(np.eye(3)), 1.0, Similarity())
        for view in new
        if view.name in poses and np.allclose(view.world_from_camera.matrix, poses[view.name], 0, 1e-9)
    ]
    return shared if len(shared) == min(len(new), len(old)) else []


def _knows(lineage: Lineage | None, frame_id: str) -> bool:
    return lineage is not None and frame_id in (lineage.frame_id, *lineage.world_from_earlier)


def _with_link(lineage: Lineage | None, old: Manifest, new_from_old: Similarity) -> Lineage:
    """The lineage, with the old map's frame and all that the old map knew."""
    lineage = lineage or Lineage()
    links = {name: StoredSimilarity.of(new_from_old @ each) for name, each in old.world_from_frames.items()}
    return Lineage(frame_id=lineage.frame_id, world_from_earlier=links | lineage.world_from_earlier)
