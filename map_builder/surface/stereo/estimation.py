"""The passes over all views that give each a depth map: match, fill plain regions, and check."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from map_builder.surface.depth_map import DepthMap, DepthMaps
from map_builder.surface.stereo.consistency import anchored, confirm, count_occlusions
from map_builder.surface.stereo.neighbours import Covisibility
from map_builder.surface.stereo.planes import contrast_of, fill_with_planes, perceptual
from map_builder.surface.stereo.settings import StereoSettings
from map_builder.surface.stereo.sky import sky_of
from map_builder.surface.stereo.sweep import sweep
from map_builder.surface.stereo.vertical import refine_up
from slam_core.arrays import Floats, Mask
from slam_core.maps.manifest import WorldFrame
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import Workers

_TRUSTED_UP_DEG = 3.0  # An up that is less certain than this is refined,
_VIEWS_FOR_UP = 100  # on at most this many views.
_PLAIN_MATCH_WEIGHT = 0.3  # Of a confirmed match in a plain region for which there is no plane.
_LOWEST_QUANTILE = 0.998  # Of the matches' drops from the camera. Any lower are taken for mistakes.
_FULL_CONFIRMATIONS = 4  # With this many a depth has its whole weight.


@dataclass(frozen=True, eq=False)
class _Job:
    view: DepthMap
    neighbours: list[DepthMap]
    points: Floats
    """The map's points that the view saw, in its camera."""


_Step = Callable[[_Job], DepthMap]


def estimate_depths(
    pictures: DepthMaps,
    covisibility: Covisibility,
    frame: WorldFrame,
    settings: StereoSettings,
    workers: Workers,
    progress: Progress,
) -> DepthMaps:
    """Complete the views' depth maps. A depth that they have already is a sensor's."""
    neighbours = {
        view: covisibility.neighbours(view, pictures, settings.sweep.neighbours, settings.sweep.angle_deg)
        for view in pictures
    }
    with_close = {
        view: {
            *others,
            *covisibility.neighbours(view, pictures, settings.close_neighbours, settings.close_angle_deg),
        }
        for view, others in neighbours.items()
    }

    def run(step: _Step, depth_maps: DepthMaps, others: Mapping[int, Iterable[int]], label: str) -> DepthMaps:
        jobs = (
            _Job(
                depth_maps[view],
                [depth_maps[each] for each in others[view]],
                covisibility.points_in_camera(view),
            )
            for view in depth_maps
        )
        return depth_maps.replaced(progress.over(workers.map(step, jobs), label, len(depth_maps)))

    up = np.array(frame.up)
    matched = run(partial(_matched, up, settings), pictures, neighbours, "Matching depths")
    if frame.up_sigma_deg is None or frame.up_sigma_deg > _TRUSTED_UP_DEG:
        up = refine_up(up, (matched[view] for view in list(matched)[:: len(matched) // _VIEWS_FOR_UP + 1]))
    filled = run(partial(_filled, up, settings), matched, with_close, "Filling plain surfaces")
    return run(partial(_checked, settings), filled, neighbours, "Checking depths")


def _matched(up: Floats, settings: StereoSettings, job: _Job) -> DepthMap:
    view = job.view
    if not job.neighbours:
        return view
    swept = sweep(view, job.neighbours, job.points, up, settings.sweep)
    swept = anchored(swept, view.camera, job.points)
    # A phone's lidar misses thin things, so a match in front of its depth gets its chance in the checks.
    is_in_front = swept > (1 + settings.occlusion_of_depth) * view.inverse_depths
    has_contrast = contrast_of(perceptual(view.image)) > settings.planes.min_contrast
    view = replace(view, is_measured=view.is_measured & ~(is_in_front & has_contrast))
    return view.with_estimates(swept, np.ones_like(swept))


def _filled(up: Floats, settings: StereoSettings, job: _Job) -> DepthMap:
    """Keep the confirmed matches that have contrast, and put the rest on planes where those support one."""
    counts, means = confirm(job.view, job.neighbours, settings.agreement_of_depth)
    usable = job.view.usable & (job.view.is_measured | ~sky_of(job.view, up, settings))
    view = replace(job.view.with_estimates(means, np.ones_like(means)), usable=usable)
    lab = perceptual(view.image)
    needed = min(settings.min_confirmations, max(len(job.neighbours) - 1, 1))
    is_match = usable & (counts >= needed) & (contrast_of(lab) > settings.planes.min_contrast)
    on_planes, support = fill_with_planes(view, lab, is_match | view.is_measured, up, settings.planes)
    matches = np.vstack([view.rays[is_match] / means[is_match, None], job.points])
    is_buried = _below_ground(view, on_planes, matches, up, settings.planes.max_drop)
    is_on_plane = (support > settings.planes.min_support) & ~is_buried
    cases = [is_match, is_on_plane, counts >= np.where(is_buried, 1, needed)]
    inverse_depths = np.select(cases, [means, on_planes, means])
    weights = np.select(cases, [1, np.minimum(2 * support, 1), _PLAIN_MATCH_WEIGHT])
    return view.with_estimates(usable * inverse_depths, weights)


def _below_ground(
    view: DepthMap, inverse_depths: Floats, matches: Floats, up: Floats, max_drop: float
) -> Mask:
    """Where these depths lie well below all the points that were matched, in the view's camera.

    Plain ground is bounded by the foot of a wall, and so supports that wall's plane as much as its own.
    """
    down = -up @ view.world_from_camera.rotation
    lowest = max(float(np.quantile(matches @ down, _LOWEST_QUANTILE)), 0)
    return np.asarray(view.rays @ down > max_drop * lowest * inverse_depths)


def _checked(settings: StereoSettings, job: _Job) -> DepthMap:
    """Weigh each depth by the neighbours that confirm it. Drop it if none does, or more would hide it."""
    view = job.view
    counts, means = confirm(view, job.neighbours, settings.agreement_of_depth)
    occlusions = count_occlusions(view, job.neighbours, settings.occlusion_of_depth)
    is_kept = (counts > 0) & (occlusions <= counts)
    return view.with_estimates(is_kept * means, view.weights * np.minimum(counts / _FULL_CONFIRMATIONS, 1))
