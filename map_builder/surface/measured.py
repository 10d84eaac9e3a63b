"""A sensor's depth for a view: the depth image of a scanning app's export, or a scan that the user gave."""

from pathlib import Path

import cv2
import numpy as np

from slam_core.arrays import Floats, Image
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import rays_to
from slam_io.recordings.recording import Frame, Recording

_APP_LAYOUTS = (
    ("depth_{}.png", "conf_{}.png"),  # 3D Scanner App.
    ("depth/{}.png", "confidence/{}.png"),  # Stray Scanner.
    ("keyframes/depth/{}.png", "keyframes/confidence/{}.png"),  # Polycam.
)
_MIN_POINTS = 10  # Of the map's points in a view, to check a sensor's depth with.
_AGREEMENT = 0.1  # Half of them must lie within this share of the sensor's depth, once that is scaled.
_SAME_SCALE = 0.05  # A factor this close to 1 is noise in the points, and the map is in metres.


def app_depth(recording: Recording, frame: Frame, camera: Camera) -> Floats | None:
    """The inverse depths that a scanning app stored with a frame, at the camera's size. 0 where it is unsure.

    The apps' depth images are aligned with their photos, and come with ARKit's confidence. Other data sets'
    are from a camera of their own, and are read only as scans.
    """
    number = Path(frame.name).stem.removeprefix("frame").removeprefix("_")
    for layout in _APP_LAYOUTS:
        millimetres, confidence = (_read(Path(recording.name, each.format(number))) for each in layout)
        if millimetres is not None and confidence is not None and millimetres.shape == confidence.shape:
            is_sure = (millimetres > 0) & (confidence > 0)
            upright = np.rot90(is_sure * np.float32(1000) / np.maximum(millimetres, 1), frame.quarter_turns)
            return cv2.resize(upright, (camera.width, camera.height), interpolation=cv2.INTER_NEAREST_EXACT)
    return None


def scan_depth(points_in_camera: Floats, camera: Camera) -> Floats:
    """A scan's inverse depths as a camera sees them. Each point covers 2x2 pixels, and the nearest wins."""
    pixels = camera.pixels(rays_to(points_in_camera))
    inside = camera.contains(pixels)
    x, y = pixels[inside].astype(int).T
    inverse_depths = np.zeros((camera.height, camera.width), np.float32)
    np.maximum.at(inverse_depths, (y, x), 1 / points_in_camera[inside, 2])
    return cv2.dilate(inverse_depths, np.ones((2, 2), np.uint8))


def in_map_units(inverse_depths: Floats, points_in_camera: Floats, camera: Camera) -> Floats | None:
    """The sensor's inverse depths at the scale of the map's points. None if no scale makes them agree."""
    pixels = camera.pixels(rays_to(points_in_camera))
    inside = camera.contains(pixels)
    x, y = np.rint(pixels[inside]).astype(int).T
    ratios = inverse_depths[y, x] * points_in_camera[inside, 2]
    if len(ratios := ratios[ratios > 0]) < _MIN_POINTS:
        return None
    scale = float(np.median(ratios))
    if np.median(np.abs(ratios / scale - 1)) > _AGREEMENT:
        return None
    return inverse_depths if abs(scale - 1) < _SAME_SCALE else inverse_depths / scale


def _read(path: Path) -> Image | None:
    if not (path.is_file() and path.stat().st_size):
        return None
    return cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_ANYDEPTH)
