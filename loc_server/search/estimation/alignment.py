"""Refining and confirming a roughly known pose by aligning the map's patches, with no feature detection.

First 40 probe patches are sought by correlation all over the region that the pose's uncertainty allows, and
RANSAC gives them a pose that is independent of the expected one. From there, Lucas-Kanade aligns every
patch to a fraction of a pixel.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from loc_server.search.estimation.evidence import PatchTally
from loc_server.search.matching.matches import FIRST_PATCH_ID, Matches
from loc_server.search.pose import search_radius
from loc_server.settings import SearchSettings
from slam_core.arrays import Floats, Image, Ints
from slam_core.estimation.absolute_pose import ransac_p3p, refine_pose
from slam_core.estimation.intrinsics import Correction
from slam_core.estimation.resection import Resection
from slam_core.features.lucas_kanade import align_patch, cut_patch, differentiate, scratch, search_patch
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid
from slam_core.maps.contents.patches import SIDE, MapPatches, Patches
from slam_core.maps.contents.uncertainty import PointUncertainty
from slam_core.runtime.jit import compiled
from slam_core.wire.messages import PoseSigmas

_PIXELS = 200_000
"""The image is shrunk to this. It is a little coarser than the patches, so that more of each is used."""
_VIEWS = 20
"""Patches are taken from this many of the map's views, the nearest to the pose."""
_COLUMNS = _ROWS = 32
"""Each cell of this grid over the image gets one patch: the one whose viewpoint has changed least."""
_MAX_TURN_RAD = math.radians(35)
_MAX_ZOOM = 1.8
"""The changes of viewing direction and of distance that a warped patch survives."""
_PROBES = 40
_PROBE_RADII_PX = (12.0, 20.0)
"""The least and the greatest radius within which a probe is sought. The pose's sigmas choose between them."""
_THRESHOLD_PX = 4.0
"""The largest reprojection error of an inlier."""
_SIGMA_PX = 0.8
"""The error of an aligned patch beyond what its gradients predict."""
_PADDED = 2 * SIDE
"""A patch's edge pixels are repeated out to this side, so that a warp never reads outside it."""
_MAX_SHIFT_PX = 3.0
_CRISP_CORRELATION = 0.93
"""A tally counts a patch as aligned within this distance, and as crisp above this correlation."""
_EASY_CHANGE = 0.36
"""A tally expects a patch with the probability exp(-change / this). A change of 1 is at the limits above."""


@dataclass(frozen=True, eq=False)
class PatchAligner:
    """Aligns a map's patches in one image."""

    stored: MapPatches
    grey: Image
    camera: Camera
    settings: SearchSettings

    def at(self, found: Resection) -> tuple[Matches, PatchTally]:
        """The patches that align where this pose and these intrinsics put them."""
        return self._matcher(found).tallied(found.pose)

    def near(
        self, expected: Resection, sigmas: PoseSigmas | None
    ) -> tuple[Rigid, Matches, PatchTally] | None:
        """The refined pose and its inliers. None if too few align, as at a wrong pose or in other light."""
        settings = self.settings
        matcher = self._matcher(expected)
        if (count := len(matcher.ids)) < settings.min_patch_inliers:
            return None
        correction = expected.correction
        focal_px = matcher.camera.focal_px * correction.focal_factor
        threshold = _THRESHOLD_PX / focal_px
        depth = float(np.median(np.linalg.norm(matcher.patches.arms, axis=1)))
        radius_px = float(np.clip(search_radius(sigmas, depth) * focal_px, *_PROBE_RADII_PX))
        probes = correction.applied(matcher.probed(expected.pose, radius_px))
        if len(probes) < settings.min_probe_share * _PROBES:
            return None
        start = ransac_p3p(probes, threshold, settings.seed, max_iterations=100)
        fit = refine_pose(probes, start, threshold, (2, 1))
        if not fit or fit.inlier_count < settings.min_probe_share * _PROBES:
            return None
        found, tally = matcher.tallied(fit.pose)
        fit = refine_pose(correction.applied(found), fit.pose, threshold, (2, 1, 1))
        if not fit or fit.inlier_count < max(settings.min_patch_inliers, settings.min_patch_share * count):
            return None
        return fit.pose, found[fit.inliers], tally

    def _shrunk(self, patches: Patches, focal_factor: float) -> tuple[Image, Camera]:
        """The image at no more than the patches' resolution, which a zoomed one would exceed."""
        camera = self.camera.within(_PIXELS)
        if len(patches):
            focal_px = np.linalg.norm(patches.arms[0]) / np.linalg.norm(patches.axes[0, 0])
            zoom = camera.focal_px * focal_factor / focal_px
            camera = camera.within(camera.width * camera.height / max(zoom, 1) ** 2)
        return camera.fit(self.grey).copy(), camera

    def _matcher(self, found: Resection) -> _PatchMatcher:
        rows, views, changes = _choose(self.stored, self.camera, found)
        patches = self.stored.patches[rows]
        points = self.stored.views.centres[views] + patches.arms
        minimum = self.settings.min_patch_correlation
        return _PatchMatcher(
            patches,
            points,
            FIRST_PATCH_ID + rows,
            changes,
            *self._shrunk(patches, found.correction.focal_factor),
            found.correction,
            minimum,
        )


@dataclass(frozen=True, eq=False)
class _PatchMatcher:
    """The patches that were chosen for one image, and that image."""

    patches: Patches
    points: Floats
    ids: Ints
    changes: Floats
    grey: Image
    camera: Camera
    correction: Correction
    min_correlation: float

    def probed(self, pose: Rigid, radius_px: float) -> Matches:
        """Those of a sample of the patches that are found within the radius of where the pose puts them."""
        rows = np.linspace(0, len(self.ids) - 1, _PROBES).astype(int)
        found = _find(self.grey, self.patches.pixels[rows], self._pixels(rows, pose), radius_px)
        return self._matches(rows, found)

    def tallied(self, pose: Rigid) -> tuple[Matches, PatchTally]:
        """The patches that align from where the pose puts them, and the tally of all."""
        rows = np.arange(len(self.ids))
        pixels = self._pixels(rows, pose)
        found = _find(self.grey, self.patches.pixels, pixels, 0.0)
        is_near = np.linalg.norm(found[:, :2] - pixels[:, 0], axis=1) < _MAX_SHIFT_PX
        aligned = is_near & (found[:, 2] > self.min_correlation)
        expected = np.exp(-self.changes / _EASY_CHANGE)
        # The added counts pull both shares down where there are too few patches to tell.
        missed = expected[~aligned].sum() / (expected.sum() + 20)
        crisp = ((found[aligned, 2] > _CRISP_CORRELATION).sum() + 2) / (aligned.sum() + 10)
        return self._matches(rows, found), PatchTally(float(missed), float(crisp))

    def _pixels(self, rows: Ints, pose: Rigid) -> Floats:
        """The projections (n, 3, 2) of each patch's centre and of the ends of its two axes."""
        points = self.points[rows, None]
        corners = np.concatenate([points, points + self.patches.axes[rows]], axis=1)
        rays = self.correction.given(rays_to(pose.inverse().apply(corners.reshape(-1, 3))))
        return self.camera.pixels(rays).reshape(-1, 3, 2)

    def _matches(self, rows: Ints, found: Floats) -> Matches:
        good = found[:, 2] > self.min_correlation
        rows = rows[good]
        at = found[good, :2]
        known = PointUncertainty.unpacked(self.patches.packed_uncertainty[rows])
        sigmas = np.hypot(found[good, 3], _SIGMA_PX) * self.camera.pixel_sizes(at)
        return Matches.uncertain(self.camera.rays(at), sigmas, self.points[rows], self.ids[rows], known, 1.0)


def _choose(stored: MapPatches, camera: Camera, found: Resection) -> tuple[Ints, Ints, Floats]:
    """The rows of the patches to look for, their views, and how much each one's viewpoint has changed."""
    pose = found.pose
    views = stored.views
    shifts = pose.translation - views.centres
    turns = np.arccos(np.clip(views.directions @ pose.rotation[:, 2], -1, 1))
    nearest = np.argsort(np.linalg.norm(shifts, axis=1) / views.depths + turns / 2)[:_VIEWS]
    sides = np.array([[0, camera.cy], [camera.cx, 0], [camera.width, camera.cy], [camera.cx, camera.height]])
    rays = found.correction.rays(camera.rays(sides))
    bounds = np.clip([rays.min(axis=0), rays.max(axis=0)], -2, 2)
    starts = stored.starts[nearest]
    counts = views.counts[nearest]
    rotation = np.ascontiguousarray(pose.rotation)  # Any other layout would be compiled anew.
    rows, owners, changes = _best_per_cell(
        stored.patches.arms, starts, counts, shifts[nearest], rotation, bounds
    )
    return rows, nearest[owners], changes


@compiled
def _best_per_cell(
    arms: Floats, starts: Ints, counts: Ints, shifts: Floats, rotation: Floats, bounds: Floats
) -> tuple[Ints, Ints, Floats]:
    """For each cell of the image's grid, the row, view and change of the patch whose viewpoint changes least.

    `arms` lead from a view to its patches, and `shifts` from each view to the camera. `bounds` are the
    camera's least and greatest rays.
    """
    rows = np.full(_ROWS * _COLUMNS, -1)
    owners = np.zeros(_ROWS * _COLUMNS, np.int64)
    changes = np.ones(_ROWS * _COLUMNS)
    for view in range(len(starts)):
        for row in range(starts[view], starts[view] + counts[view]):
            x = y = z = old_square = dot = 0.0
            for k in range(3):
                arm = arms[row, k] - shifts[view, k]
                x += rotation[k, 0] * arm
                y += rotation[k, 1] * arm
                z += rotation[k, 2] * arm
                old_square += arms[row, k] ** 2
                dot += arms[row, k] * arm
            across = (x / z - bounds[0, 0]) / (bounds[1, 0] - bounds[0, 0])
            down = (y / z - bounds[0, 1]) / (bounds[1, 1] - bounds[0, 1])
            if z > 0 and 0 < across < 1 and 0 < down < 1:
                cell = int(down * _ROWS) * _COLUMNS + int(across * _COLUMNS)
                new_square = x * x + y * y + z * z
                turn_square = 2 * (1 - dot / math.sqrt(old_square * new_square))
                zoom = math.log(new_square / old_square) / (2 * math.log(_MAX_ZOOM))
                change = turn_square / _MAX_TURN_RAD**2 + zoom**2
                if change < changes[cell]:
                    changes[cell] = change
                    rows[cell] = row
                    owners[cell] = view
    return rows[rows >= 0], owners[rows >= 0], changes[rows >= 0]


@compiled
def _find(grey: Image, squares: Image, pixels: Floats, radius_px: float) -> Floats:
    """Warp each patch and align it in the image. Returns rows of x, y, correlation and sigma.

    `pixels` (n, 3, 2) are the projections of each patch's centre and of the ends of its two axes.
    """
    found = np.zeros((len(squares), 4))
    rim, template, window = scratch()
    image = grey.reshape(-1)
    layout = np.array([0, grey.shape[1], grey.shape[0]])
    padded = np.empty(_PADDED**2, np.uint8)
    padded_layout = np.array([0, _PADDED, _PADDED])
    edges = np.clip(np.arange(_PADDED) - (_PADDED - SIDE) // 2, 0, SIDE - 1)
    middle = (_PADDED - 1) / 2
    warp = np.empty((2, 2))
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
