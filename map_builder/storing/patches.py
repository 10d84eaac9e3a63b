"""Cutting a map's patches out of its views' pictures."""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy.spatial import KDTree

from map_builder.storing.settings import StoringSettings
from map_builder.views.features import ViewFeatures
from slam_core.arrays import Floats, best_per_group, rows_per_group, unit
from slam_core.geometry.rays import lift
from slam_core.maps.contents.patches import PICTURE_PIXELS, SIDE, MapPatches, Patches, PatchViews
from slam_core.maps.contents.uncertainty import PointUncertainty
from slam_core.maps.reconstruction import Reconstruction, View


def cut_patches(
    reconstruction: Reconstruction, images: Sequence[ViewFeatures], on_mesh: bool, settings: StoringSettings
) -> list[MapPatches]:
    """The patches of each view that has kept its picture. `images` are the views' features, in order."""
    seen = reconstruction.observations
    uncertainty = PointUncertainty.of(reconstruction, on_mesh)
    rows = rows_per_group(seen.views, len(images))
    found = (
        _of_view(view, image, seen.pixels[own], reconstruction.points[ids], uncertainty[ids], settings)
        for view, image, own in zip(reconstruction.views, images, rows, strict=True)
        if len(ids := seen.points[own]) >= settings.min_view_patches
    )
    return list(filter(None, found))


def _of_view(
    view: View,
    image: ViewFeatures,
    pixels: Floats,
    points: Floats,
    uncertainty: PointUncertainty,
    settings: StoringSettings,
) -> MapPatches | None:
    """One patch in each square of a grid, at the keypoint with the strongest corner and most exact point."""
    if image.picture is None:
        return None
    grey = image.picture.grey()
    camera = view.camera.within(PICTURE_PIXELS)
    pose = view.world_from_camera
    features = KDTree(image.features.pixels).query(pixels)[1]
    scale = np.array([camera.width / view.camera.width, camera.height / view.camera.height])
    pixels = (image.picture.keypoints[features] + 0.5) * scale - 0.5
    x, y = np.clip(pixels.round().astype(int), 0, (camera.width - 1, camera.height - 1)).T
    strengths = cv2.cornerMinEigenVal(grey, 7)[y, x]
    usable = np.flatnonzero(camera.contains(pixels, SIDE / 2) & (strengths > settings.min_corner_strength))
    cells = (pixels // np.sqrt(grey.size / settings.patch_grid_cells)).astype(int) @ (1, 1000)
    weakness = strengths.clip(settings.min_corner_strength) ** -0.25
    costs = image.features.sigmas[features] * np.sqrt(uncertainty.along) * weakness
    if len(kept := usable[best_per_group(cells[usable], costs[usable])]) < settings.min_view_patches:
        return None
    pixels = pixels[kept]
    arms = points[kept] - pose.translation
    distances = np.linalg.norm(arms, axis=1)
    middle, *beside = (unit(lift(camera.rays(pixels + step))) for step in ((0, 0), (1, 0), (0, 1)))
    axes = (np.stack(beside, axis=1) - middle[:, None]) @ pose.rotation.T * distances[:, None, None]
    squares = np.array([cv2.getRectSubPix(grey, (SIDE, SIDE), centre) for centre in pixels.tolist()])
    depth = np.median(distances)
    return MapPatches(
        PatchViews(pose.translation[None], pose.rotation[None, :, 2], depth[None], np.array([len(kept)])),
        Patches(squares, arms.astype(np.float32), axes.astype(np.float32), uncertainty[kept].packed()),
    )
