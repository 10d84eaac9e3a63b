"""Self-calibration of the shutter, the lens and an unknown focal length while mapping.

Two small effects bend a monocular map far more than noise does. A rolling shutter reads the rows
one after another, so a moving camera sees each from another pose. And a calibration leaves some
distortion: 0.01 in k1 costs about a degree in a quarter turn. Both get a Gauss-Newton step of a
bundle adjustment in which all poses and points are eliminated.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from slam_client.mapping.optimization.structure import HUBER_SIGMAS, Structure
from slam_client.optics import Optics
from slam_core.arrays import Floats, Ints, sum_per_group
from slam_core.estimation.absolute_pose import pose_jacobians
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import ray_jacobians, rays_to
from slam_core.geometry.transforms import unrotate

_STEP = 1e-4
_READOUT_SIGMA_S = 0.02
_GLOBAL_READOUT_S = 0.004  # No rolling shutter of a video camera is this quick.
_DISTORTION_SIGMA = 0.03
_MAX_FOCAL_STEP = 0.12  # Relative. The map can follow no larger step.
_USEFUL_FOCAL_SIGMA = (
    0.02  # A vaguer estimate counts only if it clearly differs: it would bend the live path.
)
_VARIANCE_INFLATION = 10.0  # Observations of one point share their errors, so they say less than they claim.


def refine_optics(structure: Structure, optics: Optics, given: Camera, focal_sigma: float = 0.0) -> Optics:
    """Better optics than those that the structure was built under, and near to the `given` camera.

    A lens that has been measured is left alone. A claim of no distortion at all is seldom exact.
    `focal_sigma` is the relative doubt in the given focal length, which only the camera's turns can resolve.
    """
    sigmas = np.array([_READOUT_SIGMA_S] * 2 + [_DISTORTION_SIGMA] * 2 + [focal_sigma])
    sigmas = sigmas[: 5 if focal_sigma else 4 if given.is_pinhole else 2]
    mapped = structure.map.points.mapped[structure.rows]
    counts = np.bincount(structure.owners)
    used = (mapped & (counts >= 3))[structure.owners]
    if used.sum() < 300:
        return optics
    information, gradient = _marginal(structure, np.flatnonzero(used), optics, len(sigmas))
    prior = np.diag(_VARIANCE_INFLATION * sigmas**-2)
    drift = (optics.parameters - Optics(given).parameters)[: len(sigmas)]
    covariance = np.linalg.inv(information + prior)
    step = covariance @ (gradient - prior @ drift)
    if focal_sigma:
        doubt = np.sqrt(_VARIANCE_INFLATION * covariance[4, 4])
        if doubt > _USEFUL_FOCAL_SIGMA and abs(step[4]) < 3 * doubt:
            return refine_optics(structure, optics, given)
    refined = optics.stepped(step / max(1.0, np.abs(step[4:]).sum() / _MAX_FOCAL_STEP))
    sigma_s = float(np.sqrt(_VARIANCE_INFLATION * np.trace(covariance[:2, :2])))
    if np.hypot(*refined.readout_s) + sigma_s < _GLOBAL_READOUT_S:
        return Optics(refined.camera, readout_sigma_s=0.0, calibration_sigma_s=0.0)
    return Optics(refined.camera, refined.readout_s, calibration_sigma_s=sigma_s)


def _marginal(structure: Structure, used: Ints, optics: Optics, count: int) -> tuple[Floats, Floats]:
    """The normal equations of the first `count` parameters."""
    local_map, seen = structure.map, structure.observations[used]
    rows, owners = np.unique(structure.owners[used], return_inverse=True)
    keyframes = local_map.keyframes[local_map.keyframes.rows(seen.keyframes)]
    positions = local_map.keyframes.positions(local_map.points[structure.rows[rows]])
    in_cameras = unrotate(keyframes.rotations, positions[owners] - keyframes.centres)
    residuals = seen.rays - rays_to(in_cameras)
    robust = np.minimum(1, HUBER_SIGMAS * seen.sigmas / (np.linalg.norm(residuals, axis=1) + 1e-12))
    weights = (np.sqrt(robust) / seen.sigmas * (in_cameras[:, 2] > 1e-6))[:, None, None]
    # Taken where the points project. At the noisy pixels, shrinking all rays would pass for a gain.
    fitted = (
        seen.pixels
        - optics.camera.pixels(seen.rays)
        + optics.camera.pixels(seen.rays - residuals * (weights[:, 0] > 0))
    )
    fitted = np.where(optics.camera.contains(fitted)[:, None], fitted, seen.pixels)
    rays = [optics.stepped(step).rays(fitted, seen.flows) for step in _STEP * np.eye(count + 1, count, -1)]
    by_optics = [(rays[0] - changed) / _STEP for changed in rays[1:]]
    by_poses = _blocks(
        weights * pose_jacobians(in_cameras), np.unique(seen.keyframes, return_inverse=True)[1]
    )
    # The residuals ride along as a last column, so that the gradient is reduced with the rest.
    columns = sparse.hstack(
        [by_poses, (weights * np.stack([*by_optics, residuals], axis=2)).reshape(-1, count + 1)]
    ).tocsr()
    reduced = _without_points(
        columns, weights * ray_jacobians(in_cameras) @ keyframes.rotations.transpose(0, 2, 1), owners
    )
    poses, rest = slice(-count - 1), slice(-count - 1, None)
    gauge = np.diag(1e-9 * np.diag(reduced)[poses] + 1e-9)
    marginal = reduced[rest, rest] - reduced[rest, poses] @ np.linalg.solve(
        reduced[poses, poses] + gauge, reduced[poses, rest]
    )
    return marginal[:-1, :-1], marginal[:-1, -1]


def _without_points(columns: sparse.csr_array, by_points: Floats, owners: Ints) -> Floats:
    """The Schur complement of the points."""
    hessians = sum_per_group(owners, by_points.transpose(0, 2, 1) @ by_points, owners.max() + 1)
    damping = 1e-9 * np.trace(hessians, axis1=1, axis2=2)[:, None, None] + 1e-12
    whitening = np.linalg.inv(np.linalg.cholesky(hessians + damping * np.eye(3))).transpose(0, 2, 1)
    coupling = (_blocks(by_points @ whitening[owners], owners).T @ columns).toarray()
    return np.asarray((columns.T @ columns).toarray() - coupling.T @ coupling)


def _blocks(blocks: Floats, columns: Ints) -> sparse.bsr_array:
    """A Jacobian with one block in each block row."""
    return sparse.bsr_array((blocks, columns, np.arange(len(blocks) + 1)))
