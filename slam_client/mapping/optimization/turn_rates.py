"""How fast each keyframe turned while its rolling shutter was open, from the skew of its own image.

The frames on either side give that rate only if they are close in time. At five frames a second they
miss it by a pixel or two at the image's edge, and that bends the map. So each keyframe's pose and rate
get a Gauss-Newton step together, against the points as they are (Ait-Aider et al. 2006).
"""

import numpy as np

from slam_client.mapping.optimization.structure import Structure
from slam_core.arrays import Ints
from slam_core.estimation.absolute_pose import pose_jacobians, stepped
from slam_core.estimation.losses import HUBER_SIGMAS
from slam_core.geometry.rays import rays_to

_RATE_SIGMA = 0.05  # The prior on one correction of the rate, in radians a second.
_MIN_POINTS = 30  # Seen by three keyframes or more. With fewer, the rate is left as it is.


def refine_turn_rates(structure: Structure, keyframe_ids: Ints) -> None:
    """Correct these keyframes' flows, and with them their rays. The structure is stale afterwards."""
    local_map, seen = structure.map, structure.observations
    if local_map.optics.readout_s == (0.0, 0.0):
        return
    points = local_map.points[structure.rows]
    positions = local_map.keyframes.positions(points)
    checked = (np.bincount(structure.owners) >= 3)[structure.owners]
    prior = np.diag([1e-6] * 6 + [_RATE_SIGMA**-2] * 3)
    for keyframe_id in keyframe_ids[keyframe_ids >= local_map.lens_since].tolist():
        rows = np.flatnonzero(seen.keyframes == keyframe_id)
        own = seen[rows]
        pose = local_map.keyframes.pose(keyframe_id)
        in_camera = pose.inverse().apply(positions[structure.owners[rows]])
        ahead = in_camera[:, 2] > 1e-6
        if (used := checked[rows] & ahead).sum() < _MIN_POINTS:
            continue
        by_pose = pose_jacobians(in_camera)
        residuals = own.rays - rays_to(in_camera)
        by_rate = by_pose[:, :, 3:] * ahead[:, None, None]
        jacobians = np.concatenate(
            [by_pose, local_map.optics.delays_s(own.pixels)[..., None] * by_rate], axis=2
        )
        robust = np.minimum(1, HUBER_SIGMAS * own.sigmas / (np.linalg.norm(residuals, axis=1) + 1e-12))
        weighted = (jacobians * (robust / own.sigmas**2)[:, None, None])[used].reshape(-1, 9).T
        step = np.linalg.solve(
            weighted @ jacobians[used].reshape(-1, 9) + prior, weighted @ residuals[used].ravel()
        )
        local_map.set_flows(structure.observation_rows[rows], own.flows + by_rate @ step[6:])
        local_map.set_pose(keyframe_id, stepped(pose, step[:6]))
