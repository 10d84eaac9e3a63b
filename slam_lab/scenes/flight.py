"""A smooth flight with an exact IMU log, and a run of the visual-inertial filter on its features."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from slam_client.engines.inertial.filter import DOWN, Filter, Motion
from slam_client.engines.inertial.settings import InertialSettings
from slam_client.engines.inertial.window import Seen, Window
from slam_core.arrays import Floats
from slam_core.geometry.rays import rays_to
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, facing, rotation_exp, rotation_log, unrotate
from slam_core.inertial.model import ImuRig, ImuSamples

RIG = ImuRig(
    Rigid(rotation_exp(np.array([0.1, -0.2, 1.5])), np.array([0.05, -0.02, 0.01])), 2e-4, 2e-3, 2e-5, 1e-3
)
"""The simulated IMU's mounting, noise densities and bias random walks."""

_RATE_HZ = 200  # The IMU's sampling rate.
_STEP_S = 1e-3  # Of the central differences that give rates and forces.


@dataclass(frozen=True)
class Flight:
    """A simulated flight within the rendered room. It stands still until `rest_s`, then gathers speed."""

    rest_s: float = -10.0

    def cameras(self, times_s: Floats) -> Trajectory:
        moving_s = np.maximum(times_s - self.rest_s, 0)
        t = moving_s - np.tanh(2 * moving_s) / 2
        positions = np.column_stack(
            [0.6 * np.sin(1.3 * t), 0.3 * np.sin(1.9 * t) - 0.8, 0.25 * np.sin(2.3 * t) + 1.5]
        )
        rotations = facing(15 + 20 * np.sin(0.9 * t), 8 * np.sin(1.7 * t) - 8, 8 * np.sin(1.1 * t))
        return Trajectory(times_s, rotations, positions)

    def imu(self, times_s: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The IMU's true rotations, positions, velocities, angular rates and specific forces."""
        mount = RIG.imu_from_camera.inverse()
        paths = [self.cameras(times_s + step) for step in (-_STEP_S, 0, _STEP_S)]
        turns = [p.rotations @ mount.rotation for p in paths]
        places = [p.positions + p.rotations @ mount.translation for p in paths]
        rates = Rotation.from_matrix(turns[0].transpose(0, 2, 1) @ turns[2]).as_rotvec() / (2 * _STEP_S)
        forces = unrotate(turns[1], (places[0] - 2 * places[1] + places[2]) / _STEP_S**2 - DOWN)
        return turns[1], places[1], (places[2] - places[0]) / (2 * _STEP_S), rates, forces

    def log(self, length_s: float, rng: np.random.Generator, biases: Floats) -> ImuSamples:
        """IMU samples with the rig's noise, and biases that start at `biases` (6,) and then drift."""
        times_s = np.arange(-1, length_s + 1, 1 / _RATE_HZ)
        white, steps = rng.normal(size=(2, len(times_s), 6))
        walks = np.repeat([RIG.rate_walk, RIG.force_walk], 3) / np.sqrt(_RATE_HZ)
        noises = np.repeat([RIG.rate_noise, RIG.force_noise], 3) * np.sqrt(_RATE_HZ)
        drift = np.cumsum(steps * (times_s > 0)[:, None], axis=0) * walks
        values = np.hstack(self.imu(times_s)[3:]) + biases + drift + white * noises
        return ImuSamples(times_s, values[:, :3], values[:, 3:])


def simulate(seed: int, length_s: float = 6.0, delay_s: float | None = None) -> tuple[Filter, float]:
    """The filter after a flight, and the NEES of its pose and velocity, which should average 9."""
    rng = np.random.default_rng(seed)
    flight = Flight()
    sigma = 1e-3
    sigmas = np.repeat([0.005, 1e-3, 0.02, 0.002, 0.03], 3)
    error = rng.normal(0, sigmas)
    delay_s = rng.normal(0, 0.005) if delay_s is None else delay_s
    (rotation,), (position,), (velocity,), _, _ = flight.imu(np.zeros(1))
    undo = Rigid(rotation_exp(error[:3]), error[3:6]).inverse()
    samples = flight.log(length_s, rng, error[9:])
    velocity = undo.rotation @ (velocity - error[6:9])
    start = Motion(0.0, undo @ Rigid(rotation, position), velocity, np.zeros(3), np.zeros(3))
    state = Filter(RIG, start, sigmas)
    window = Window(state, InertialSettings())
    points = rng.uniform((-4, 1.5, -0.5), (5, 5, 3.5), (120, 3))
    for number, time_s in enumerate(np.arange(0.1, length_s, 0.1)):
        state.propagate(samples, time_s)
        rays = rays_to(flight.cameras(np.array([time_s + delay_s])).pose(0).inverse().apply(points))
        ids = np.flatnonzero((np.abs(rays) < 0.6).all(axis=1))
        window.add(
            number, Seen(ids, rays[ids] + rng.normal(0, sigma, (len(ids), 2)), np.full(len(ids), sigma))
        )
    (rotation,), (position,), (velocity,), _, _ = flight.imu(np.array([state.motion.time_s]))
    miss = Rigid(rotation, position) @ state.motion.local_from_imu.inverse()
    error = np.concatenate(
        [rotation_log(miss.rotation), miss.translation, velocity - miss.rotation @ state.motion.velocity]
    )
    return state, float(error @ np.linalg.solve(state.covariance[:9, :9], error))
