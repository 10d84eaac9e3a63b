"""Outlier filtering by voting in position and heading, once gravity is known (Zeisl et al. 2015).

For each heading, a match puts the camera somewhere on a line through its point. Only the stretch
at about the distance and direction from which the map saw the point is drawn. True matches all
cross in one cell.
"""

import numpy as np

from slam_core.arrays import Floats, Mask, unit
from slam_core.estimation.absolute_pose import Vertical
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import rotation_onto

_HEADING_STEP = np.radians(8.0)
_HEADING_STEPS = np.arange(-6, 7)
_DISTANCES = np.geomspace(0.5, 2.0, 7)
_CELL = 0.3
"""As a share of the typical distance to a point."""
_PEAKS = 3
_HASH = np.array([1, 1 << 12, 1 << 24])


def vote(rays: Floats, points: Floats, mapped_from: Floats, vertical: Vertical) -> Mask:
    """Which matches voted for one of the best few cells."""
    level_camera, level_world = (
        rotation_onto(up, [0, 0, 1]) for up in (vertical.in_camera, vertical.in_frame)
    )
    ways, arms = unit(lift(rays)) @ level_camera.T, (points - mapped_from) @ level_world.T
    flat, distances = ways[:, 0] + 1j * ways[:, 1], np.linalg.norm(arms, axis=1)
    likely = np.angle((arms[:, 0] + 1j * arms[:, 1]) * flat.conj())
    steps = np.rint(likely / _HEADING_STEP).astype(int)[:, None] + _HEADING_STEPS
    turned = flat[:, None] * np.exp(1j * _HEADING_STEP * steps)
    ways = np.stack([turned.real, turned.imag, np.broadcast_to(ways[:, 2:], turned.shape)], axis=2)
    ranges = distances[:, None] * _DISTANCES
    cameras = (points @ level_world.T)[:, None, None] - ways[:, :, None] * ranges[:, None, :, None]
    cells = np.floor(cameras / (_CELL * np.median(distances))).astype(np.int64) @ _HASH
    cells += (steps % round(2 * np.pi / _HEADING_STEP))[..., None] << 40
    fresh = np.diff(cells, axis=2, prepend=-1) != 0  # One vote a match and cell.
    values, counts = np.unique(cells[fresh], return_counts=True)
    return np.asarray(np.isin(cells, values[np.argsort(-counts)[:_PEAKS]]).any(axis=(1, 2)))
