"""Confirming a session's own pose by aligning the map's patches, with no feature detection.

A few patches are first sought all over the region that the pose's uncertainty allows, so that what they
agree on does not come from the belief. From their pose, every patch is aligned to a fraction of a pixel.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from loc_server.search.matching.matches import Matches, uncertain_matches
from loc_server.search.pose import search_radius
from slam_core.arrays import Floats, Image, Ints
from slam_core.estimation.absolute_pose import ransac_p3p, refine_pose
from slam_core.features.lucas_kanade import align_patch, cut_patch, differentiate, scratch, search_patch
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid
from slam_core.maps.patches import SIDE, MapPatches, Patches
from slam_core.maps.uncertainty import PointUncertainty
from slam_core.runtime.jit import compiled
from slam_core.wire.messages import PoseSigmas

_PIXELS = 200_000  # A little coarser than the patches, so that more of each is used. Fewer then fail.
_VIEWS = 20
_COLUMNS = _ROWS = 32  # Each cell of the image gets the patch that was seen most nearly as now.
_MAX_TURN, _MAX_ZOOM = math.radians(35), 1.8
_PROBES, _PROBE_RADII_PX = 40, (12.0, 20.0)
_MIN_SCORE = 0.8
_THRESHOLD_PX, _SIGMA_PX = 4.0, 0.8
_MIN_INLIERS, _MIN_PROBE_SHARE, _MIN_SHARE = 60, 0.3, 0.35
"""In the kitchen, a true pose aligns 0.4 to 0.9 of the patches, and a wrong one up to 0.3."""
_PADDED = 2 * SIDE
_FIRST_ID = 1 << 61


def align_patches(
    stored: MapPatches, grey: Image, camera: Camera, expected: Rigid, sigmas: PoseSigmas | None, seed: int
) -> tuple[Rigid, Matches] | None:
    """The pose and its inliers. None if the patches do not bear the belief out, as in other light."""
    rows, views = _choose(stored, camera, expected)
    if len(rows) < _MIN_INLIERS:
        return None
    patches = stored.patches[rows]
    points, camera = stored.views.centres[views] + patches.arms, camera.within(_PIXELS)
    search = _Search(patches, points, _FIRST_ID + rows, camera.fit(grey).copy(), camera)
    threshold = _THRESHOLD_PX / camera.focal_px
    radius_px = search_radius(sigmas, float(np.median(stored.views.depths[views]))) * camera.focal_px
    probes = np.linspace(0, len(rows) - 1, _PROBES).astype(int)
    found = search.matches(probes, expected, float(np.clip(radius_px, *_PROBE_RADII_PX)))
    if len(found) < _MIN_PROBE_SHARE * _PROBES:
        return None
    fit = refine_pose(found, ransac_p3p(found, threshold, seed, max_iterations=100), threshold, (2, 1))
    if not fit or fit.inlier_count < _MIN_PROBE_SHARE * _PROBES:
        return None
    found = search.matches(np.arange(len(rows)), fit.pose, 0.0)
    fit = refine_pose(found, fit.pose, threshold, (2, 1, 1))
    if not fit or fit.inlier_count < max(_MIN_INLIERS, _MIN_SHARE * len(rows)):
        return None
    return fit.pose, found[fit.inliers]


@dataclass(frozen=True, eq=False)
class _Search:
    patches: Patches
    points: Floats
    ids: Ints
    grey: Image
    camera: Camera

    def matches(self, rows: Ints, pose: Rigid, radius_px: float) -> Matches:
        """Those of the patches that are found within the radius of where the pose puts them."""
        patches, points, camera = self.patches[rows], self.points[rows], self.camera
        corners = np.concatenate([points[:, None], points[:, None] + patches.axes], axis=1)
        pixels = camera.pixels(rays_to(pose.inverse().apply(corners.reshape(-1, 3)))).reshape(-1, 3, 2)
        found = _find(self.grey, patches.pixels, pixels, radius_px)
        good = np.flatnonzero(found[:, 2] > _MIN_SCORE)
        at, sigmas_px = found[good, :2], np.hypot(found[good, 3], _SIGMA_PX)
        known = PointUncertainty.unpacked(patches.packed_uncertainty[good])
        sigmas = sigmas_px * camera.pixel_sizes(at)
        return uncertain_matches(camera.rays(at), sigmas, points[good], self.ids[rows[good]], known, 1.0)


def _choose(stored: MapPatches, camera: Camera, pose: Rigid) -> tuple[Ints, Ints]:
    """The rows of the patches to look for, and their views."""
    views = stored.views
    shifts = pose.translation - views.centres
    turns = np.arccos(np.clip(views.directions @ pose.rotation[:, 2], -1, 1))
    nearest = np.argsort(np.linalg.norm(shifts, axis=1) / views.depths + turns / 2)[:_VIEWS]
    sides = np.array([[0, camera.cy], [camera.cx, 0], [camera.width, camera.cy], [camera.cx, camera.height]])
    rays = camera.rays(sides)
    bounds = np.clip([rays.min(axis=0), rays.max(axis=0)], -2, 2)
    starts, counts = stored.starts[nearest], views.counts[nearest]
    rows, owners = _best_per_cell(stored.patches.arms, starts, counts, shifts[nearest], pose.rotation, bounds)
    return rows, nearest[owners]


@compiled
def _best_per_cell(
    arms: Floats, starts: Ints, counts: Ints, shifts: Floats, rotation: Floats, bounds: Floats
) -> tuple[Ints, Ints]:
    """`shifts` lead from each view to the camera, and `bounds` are its least and greatest rays."""
    rows, owners = np.full(_ROWS * _COLUMNS, -1), np.zeros(_ROWS * _COLUMNS, np.int64)
    changes, arm = np.ones(_ROWS * _COLUMNS), np.empty(3)
    for view in range(len(starts)):
        for row in range(starts[view], starts[view] + counts[view]):
            x = y = z = old = both = 0.0
            for k in range(3):
                arm[k] = arms[row, k] - shifts[view, k]
                x, y, z = (
                    x + rotation[k, 0] * arm[k],
                    y + rotation[k, 1] * arm[k],
                    z + rotation[k, 2] * arm[k],
                )
                old, both = old + arms[row, k] ** 2, both + arms[row, k] * arm[k]
            across = (x / z - bounds[0, 0]) / (bounds[1, 0] - bounds[0, 0])
            down = (y / z - bounds[0, 1]) / (bounds[1, 1] - bounds[0, 1])
            if z > 0 and 0 < across < 1 and 0 < down < 1:
                new, cell = x * x + y * y + z * z, int(down * _ROWS) * _COLUMNS + int(across * _COLUMNS)
                turn_squared = 2 * (1 - both / math.sqrt(old * new))
                change = turn_squared / _MAX_TURN**2 + (math.log(new / old) / (2 * math.log(_MAX_ZOOM))) ** 2
                if change < changes[cell]:
                    changes[cell], rows[cell], owners[cell] = change, row, view
    return rows[rows >= 0], owners[rows >= 0]


@compiled
def _find(grey: Image, squares: Image, pixels: Floats, radius_px: float) -> Floats:
    """Each square's position, correlation and sigma. `pixels` are where its middle and its axes end."""
    found, (rim, template, window) = np.zeros((len(squares), 4)), scratch()
    image, layout = grey.reshape(-1), np.array([0, grey.shape[1], grey.shape[0]])
    padded, padded_layout = np.empty(_PADDED**2, np.uint8), np.array([0, _PADDED, _PADDED])
    edges = np.clip(np.arange(_PADDED) - (_PADDED - SIDE) // 2, 0, SIDE - 1)
    middle, warp = (_PADDED - 1) / 2, np.empty((2, 2))
    for i in range(len(squares)):
        x, y = pixels[i, 0, 0], pixels[i, 0, 1]
        a, b, c, d = pixels[i, 1, 0] - x, pixels[i, 2, 0] - x, pixels[i, 1, 1] - y, pixels[i, 2, 1] - y
        area = a * d - b * c
        warp[0, 0], warp[0, 1], warp[1, 0], warp[1, 1] = d / area, -b / area, -c / area, a / area
        for row in range(_PADDED):
            for column in range(_PADDED):
                padded[row * _PADDED + column] = squares[i, edges[row], edges[column]]
        inside = 0 < x < grey.shape[1] and 0 < y < grey.shape[0]
        if inside and cut_patch(padded, padded_layout, middle, middle, warp, 1.0, rim):
            differentiate(rim, template)
            if radius_px:
                x, y = search_patch(image, layout, x, y, radius_px, template, window)
            found[i] = align_patch(image, layout, x, y, 0.04, template, window)
    return found
