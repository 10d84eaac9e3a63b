"""From a pixel in one of a map's views to a place in the world."""

from __future__ import annotations

import difflib
import re
from dataclasses import dataclass
from itertools import product
from pathlib import PurePath

import numpy as np
from pydantic import Field

from slam_core.arrays import Floats, unit
from slam_core.errors import InputError
from slam_core.geometry.rays import lift, rays_to
from slam_core.maps.contents.surfaces import first_hits, has_surface
from slam_core.maps.reconstruction import Reconstruction, View
from slam_core.maps.store import MapStore
from slam_core.settings import Settings

_MIN_POINTS = 4  # Three for a plane, and one to check it.
_RANSAC_SAMPLES = 200
_ROUND_PIXEL_RAD = 0.03 * np.array(list(product((0, -1, 1), repeat=2)))  # A pixel's own ray is the first.


class PickSettings(Settings):
    """Which of a view's points define the surface at a pixel."""

    neighbours: int = Field(default=20, ge=_MIN_POINTS)
    """More give a steadier normal, and more often reach onto another surface."""
    max_gap_rad: float = Field(default=0.15, gt=0)
    """From the pixel's ray. Wider finds a surface in blank areas, which is more often the wrong one."""
    weight_gap_rad: float = Field(default=0.02, gt=0)
    """A point's vote is 1 / (its gap + this). Smaller favours a small object at the pixel over its wall."""
    max_error_of_depth: float = Field(default=0.01, gt=0)
    """For a point to lie on the plane. Larger suits rough surfaces, and merges those that are close."""


@dataclass(frozen=True)
class Pick:
    """A place that the user names by a view, and a pixel in it."""

    view: str
    pixel: tuple[float, float] | None = None
    """In the image as it was recorded, upright. None means the camera itself."""

    @staticmethod
    def parse(text: str) -> Pick:
        """VIEW:X,Y or VIEW."""
        match = re.fullmatch(r"(.+):(-?\d+(?:\.\d*)?), *(-?\d+(?:\.\d*)?)", text)
        return Pick(match[1], (float(match[2]), float(match[3]))) if match else Pick(text)


def find_view(views: list[View], name: str) -> int:
    for number, view in enumerate(views):
        if is_named(view.name, name):
            return number
    nearest = difflib.get_close_matches(name, [view.name for view in views], 3, 0)
    raise InputError(
        f"the map has no view {name!r}: try {', '.join(nearest)}, or see `anchorslam map info --views`"
    )


def is_named(view_name: str, name: str) -> bool:
    return name.lower() in spellings(view_name)


def spellings(view_name: str) -> tuple[str, str, str]:
    """A view may be named with or without its folder and its extension."""
    path = PurePath(view_name.lower())
    return str(path), path.name, path.stem


def pick_on_map(store: MapStore, pick: Pick) -> tuple[Floats, Floats]:
    """The point, and the normal there, facing the view: on the map's surface, or else as `surface_at` has it.

    One triangle's normal is noisy, so it is that of the plane through the hits round the pixel.
    """
    views = store.views()
    view = views[find_view(views, pick.view)]
    pose = view.world_from_camera
    if pick.pixel is None:
        return pose.translation, -pose.rotation[:, 2]
    rays = lift(_ray_of(view, pick.pixel) + _ROUND_PIXEL_RAD)
    hits = first_hits(store, pose.translation, rays @ pose.rotation.T)
    if hits[0] is None:
        if has_surface(store) and not store.has("survey/points"):
            raise InputError(f"the surface has a hole at {pick.pixel} in {view.name}: choose another spot")
        return surface_at(store.reconstruction(), pick)
    point, normal = hits[0]
    around = pose.inverse().apply(np.array([hit[0] for hit in hits if hit]))
    if len(around) > len(rays) / 2:
        weights = np.r_[len(around), np.ones(len(around) - 1)]  # The plane is to pass through the point.
        normal = -pose.rotation @ unit(_plane(around, weights, PickSettings().max_error_of_depth))
    return point, normal


def _ray_of(view: View, pixel: tuple[float, float]) -> Floats:
    if not view.camera.contains(pixels := np.array([pixel]))[0]:
        size = f"{view.camera.width}x{view.camera.height}"
        raise InputError(f"{pixel} is outside the view, which is {size}: give X,Y within it")
    return np.asarray(view.camera.rays(pixels)[0])


def surface_at(
    reconstruction: Reconstruction, pick: Pick, settings: PickSettings = PickSettings()
) -> tuple[Floats, Floats]:
    """The point, and the normal of the surface there, facing the view, from the sparse points alone.

    On a plane, inverse depth is linear in the ray. RANSAC fits that to the view's points near the pixel.
    """
    view = reconstruction.views[number := find_view(reconstruction.views, pick.view)]
    pose = view.world_from_camera
    if pick.pixel is None:
        return pose.translation, -pose.rotation[:, 2]
    ray = _ray_of(view, pick.pixel)
    seen = reconstruction.observations
    in_camera = pose.inverse().apply(reconstruction.points[seen.points[seen.views == number]])
    gaps = np.linalg.norm(rays_to(in_camera) - ray, axis=1)
    near = np.argsort(gaps)[: min(settings.neighbours, (gaps < settings.max_gap_rad).sum())]
    if len(near) < _MIN_POINTS:
        raise InputError(
            f"the map has no points near {pick.pixel} in {view.name}: choose a spot with texture"
        )
    plane = _plane(in_camera[near], 1 / (gaps[near] + settings.weight_gap_rad), settings.max_error_of_depth)
    return pose.apply(lift(ray) / (plane @ lift(ray))), -pose.rotation @ unit(plane)


def _plane(points: Floats, weights: Floats, max_error_of_depth: float) -> Floats:
    """The vector p with p . x = 1 for the points x of the greatest total weight."""
    rays = lift(rays_to(points))
    inverse_depths = 1 / points[:, 2]
    samples = np.random.default_rng(0).random((_RANSAC_SAMPLES, len(rays))).argsort(axis=1)[:, :3]
    planes = (np.linalg.pinv(rays[samples]) @ inverse_depths[samples, None])[..., 0]
    fits = np.abs(planes @ rays.T / inverse_depths - 1) < max_error_of_depth
    best = fits[(fits @ weights).argmax()]
    return np.asarray(np.linalg.lstsq(rays[best], inverse_depths[best])[0])
