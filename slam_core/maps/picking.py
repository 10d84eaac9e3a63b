"""From a pixel in one of a map's views to a place in the world."""

from __future__ import annotations

import difflib
import re
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from slam_core.arrays import Floats, unit
from slam_core.errors import InputError
from slam_core.geometry.rays import lift, rays_to
from slam_core.maps.reconstruction import Reconstruction, View

_NEIGHBOURS = 20
_MAX_GAP = 0.15  # In rays: about 9 degrees.
_ROUGHNESS = 0.01
_SAMPLES = 200


@dataclass(frozen=True)
class Pick:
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


def surface_at(reconstruction: Reconstruction, pick: Pick) -> tuple[Floats, Floats]:
    """The point, and the normal of the surface there, facing the view.

    Inverse depth is linear in the ray on a plane, so the plane is the line fit that most of the
    view's nearest points agree with.
    """
    view = reconstruction.views[number := find_view(reconstruction.views, pick.view)]
    pose = view.world_from_camera
    if pick.pixel is None:
        return pose.translation, -pose.rotation[:, 2]
    if not view.camera.contains(pixel := np.array([pick.pixel]))[0]:
        raise InputError(
            f"{pick.pixel} is outside the view, which is {view.camera.width}x{view.camera.height}: "
            "give X,Y within it"
        )
    ray, seen = view.camera.rays(pixel)[0], reconstruction.observations
    in_camera = pose.inverse().apply(reconstruction.points[seen.points[seen.views == number]])
    gaps = np.linalg.norm(rays_to(in_camera) - ray, axis=1)
    near = np.argsort(gaps)[: min(_NEIGHBOURS, (gaps < _MAX_GAP).sum())]
    if len(near) < 4:
        raise InputError(
            f"the map has no points near {pick.pixel} in {view.name}: choose a spot with texture"
        )
    plane = _plane(lift(rays_to(in_camera[near])), 1 / in_camera[near, 2], 1 / (gaps[near] + 0.02))
    return pose.apply(lift(ray) / (plane @ lift(ray))), -pose.rotation @ unit(plane)


def _plane(rays: Floats, inverse_depths: Floats, weights: Floats) -> Floats:
    samples = np.random.default_rng(0).random((_SAMPLES, len(rays))).argsort(axis=1)[:, :3]
    planes = (np.linalg.pinv(rays[samples]) @ inverse_depths[samples, None])[..., 0]
    fits = np.abs(planes @ rays.T / inverse_depths - 1) < _ROUGHNESS
    best = fits[(fits @ weights).argmax()]
    return np.asarray(np.linalg.lstsq(rays[best], inverse_depths[best])[0])
