"""Cutting a map's patches out of its views' pictures."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np
from scipy.spatial import KDTree

from map_builder.views.features import ViewFeatures
from slam_core.arrays import Floats, Image, best_per_group, unit
from slam_core.geometry.rays import lift
from slam_core.maps.patches import PICTURE_PIXELS, SIDE, MapPatches, Patches, PatchViews
from slam_core.maps.reconstruction import Reconstruction, View
from slam_core.maps.uncertainty import PointUncertainty

_GRID_CELLS = 700  # Of a picture. Each gives at most one patch.
_MIN_STRENGTH = 5e-5
_MIN_PATCHES = 10


def cut_patches(
    reconstruction: Reconstruction, images: Sequence[ViewFeatures], on_mesh: bool
) -> list[MapPatches]:
    """The patches of each view that has kept its picture. `images` are the views' features, in order."""
    seen, uncertainty = reconstruction.observations, PointUncertainty.of(reconstruction, on_mesh)
    by_view = np.argsort(seen.views, kind="stable")
    rows = np.split(by_view, np.searchsorted(seen.views[by_view], range(1, len(images))))
    found = (
        _of_view(view, image, seen.pixels[own], reconstruction.points[ids], uncertainty[ids])
        for view, image, own in zip(reconstruction.views, images, rows, strict=True)
        if len(ids := seen.points[own]) >= _MIN_PATCHES
    )
    return list(filter(None, found))


def _of_view(
    view: View, image: ViewFeatures, pixels: Floats, points: Floats, uncertainty: PointUncertainty
) -> MapPatches | None:
    """Round the observed keypoints that are the best corners, and whose points are best known."""
    if image.picture is None:
        return None
    grey, camera, pose = image.picture.grey(), view.camera.within(PICTURE_PIXELS), view.world_from_camera
    features = KDTree(image.features.pixels).query(pixels)[1]
    scale = np.array([camera.width / view.camera.width, camera.height / view.camera.height])
    pixels = (image.picture.keypoints[features] + 0.5) * scale - 0.5
    x, y = np.clip(pixels.round().astype(int), 0, (camera.width - 1, camera.height - 1)).T
    strengths = cv2.cornerMinEigenVal(grey, 7)[y, x]
    usable = np.flatnonzero(camera.contains(pixels, SIDE / 2) & (strengths > _MIN_STRENGTH))
    cells = (pixels // np.sqrt(grey.size / _GRID_CELLS)).astype(int) @ (1, 1000)
    costs = (
        image.features.sigmas[features] * np.sqrt(uncertainty.along) / strengths.clip(_MIN_STRENGTH) ** 0.25
    )
    if len(kept := usable[best_per_group(cells[usable], costs[usable])]) < _MIN_PATCHES:
        return None
    pixels, arms = pixels[kept], points[kept] - pose.translation
    distances = np.linalg.norm(arms, axis=1)
    middle, *beside = (unit(lift(camera.rays(pixels + step))) for step in ((0, 0), (1, 0), (0, 1)))
    axes = (np.stack(beside, axis=1) - middle[:, None]) @ pose.rotation.T * distances[:, None, None]
    return MapPatches(
        PatchViews(
            pose.translation[None],
            pose.rotation[None, :, 2],
            np.median(distances)[None],
            np.array([len(kept)]),
        ),
        Patches(
            _squares(grey, pixels),
            arms.astype(np.float32),
            axes.astype(np.float32),
            uncertainty[kept].packed(),
        ),
    )


def _squares(grey: Image, centres: Floats) -> Image:
    return np.array([cv2.getRectSubPix(grey, (SIDE, SIDE), centre) for centre in centres.tolist()])
