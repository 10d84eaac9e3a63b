"""Runs the Numba code once, so that compiling or loading it does not delay a real frame."""

from functools import cache

import cv2
import numpy as np

from slam_client.mapping.mapper import Mapper
from slam_client.mapping.optimization.self_calibration import optics_step
from slam_client.mapping.optimization.structure import Structure
from slam_client.settings import ClientSettings
from slam_client.tracking.tracker import Tracker
from slam_core.arrays import Image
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
    step = Tracker(_CAMERA, ClientSettings()).track(_texture(), 0.0)
    assert step is not None and step.keyframe is not None
    mapper = Mapper(_CAMERA, ClientSettings())
    mapper.insert(step.keyframe)
    structure = Structure.seen_by(mapper.map, mapper.map.keyframes.ids)
    structure.triangulate(1)
    optics_step(structure, np.ones(len(structure.rows), bool), np.zeros(2), np.ones(2))
