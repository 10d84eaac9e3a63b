"""Runs the Numba code once, so that compiling or loading it does not delay a real frame."""

from functools import cache

import cv2
import numpy as np

from slam_client.settings import ClientSettings
from slam_client.tracking.tracker import Tracker
from slam_core.arrays import Image
from slam_core.estimation.bundle import Bundle
from slam_core.estimation.lenses import Lenses
from slam_core.estimation.reprojection import Tracks, Views, propose_points, refine_points
from slam_core.estimation.terms import Unknowns
from slam_core.geometry.camera import Camera

_CAMERA = Camera(192, 144, 160.0, 160.0, 95.5, 71.5, distortion=(0.01,))


def _texture() -> Image:
    return cv2.resize(np.random.default_rng(0).integers(0, 255, (24, 32), np.uint8), (192, 144))


@cache
def warm_up_tracker() -> None:
    tracker = Tracker(_CAMERA, ClientSettings())
    for time_s in (0.0, 0.03, 0.06, 0.09):  # Some steps are taken only on every third frame.
        tracker.track(_texture(), time_s)


@cache
def warm_up_mapper() -> None:
    """Triangulate and self-calibrate on one point, which two cameras see."""
    rotations, centres = np.array([np.eye(3)] * 2), np.eye(2, 3)
    views = Views.of(rotations, centres)
    zeros, numbers = np.zeros(2, np.int64), np.arange(2)
    tracks = Tracks.of(zeros, numbers, -0.1 * centres[:, :2], np.ones(2))
    points = propose_points(views, tracks)
    refine_points(views, tracks, points, 1, True)
    bundle = Bundle(zeros, numbers, tracks, lenses=Lenses.held(), free_lenses=zeros[:1])
    bundle.lens_step(Unknowns(rotations, centres, points))
