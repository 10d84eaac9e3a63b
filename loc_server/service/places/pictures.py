"""A picture for a place that was not scanned here, and so has no photo: its points, as one view saw them."""

import cv2
import numpy as np

from slam_core.maps.contents.cells import sample_points
from slam_core.maps.store import MapStore

_PIXELS = 400 * 300
_MAX_POINTS = 20_000
_BACKGROUND = (39, 28, 22)  # The page's panels, as BGR.
_GREY = 200
_DOT_PX = 3


def draw_points(store: MapStore) -> bytes:
    """A JPEG of the map's coloured points from its middle view, with nearer ones over farther ones."""
    views = store.views()
    view = views[len(views) // 2]
    camera = view.camera.within(_PIXELS)
    if store.has("survey/points"):
        step = store.manifest.points // _MAX_POINTS + 1
        points = store.array("survey/points")[::step]
        colours = store.array("survey/colours")[::step, ::-1]
    else:
        points = sample_points(store, _MAX_POINTS)
        colours = np.full(points.shape, _GREY)
    in_camera = view.world_from_camera.inverse().apply(points)
    rows = np.flatnonzero(in_camera[:, 2] > 0)
    rows = rows[np.argsort(-in_camera[rows, 2])]
    pixels = in_camera[rows, :2] / in_camera[rows, 2:] * (camera.fx, camera.fy) + (camera.cx, camera.cy)
    seen = camera.contains(pixels)
    picture = np.full((camera.height, camera.width, 3), _BACKGROUND, np.uint8)
    for pixel, colour in zip(pixels[seen].astype(int).tolist(), colours[rows[seen]].tolist(), strict=True):
        cv2.circle(picture, pixel, _DOT_PX, colour, cv2.FILLED, cv2.LINE_AA)
    return cv2.imencode(".jpg", picture)[1].tobytes()
