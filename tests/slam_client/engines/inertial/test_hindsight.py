import numpy as np
import pytest

from slam_client.engines.inertial.filter import Filter, Motion
from slam_client.engines.inertial.hindsight import Hindsight
from slam_client.engines.inertial.settings import InertialSettings
from slam_client.engines.inertial.window import Seen
from slam_core.geometry.rays import rays_to
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid
from slam_lab.scenes.flight import RIG, Flight
from tests.support import SEED

TIMES_S = np.arange(0, 8, 0.05)


def error_m(corners, **settings):
    """The largest of the final path, for a filter whose path is a tenth too short."""
    rng = np.random.default_rng(SEED)
    truth = Flight().cameras(TIMES_S)
    samples = Flight().log(8, rng, np.zeros(6))
    points = rng.uniform((-2, 3, 0), (4, 6, 3), (corners, 3))
    rotations, positions, velocities, _, _ = Flight().imu(TIMES_S)
    positions = positions[0] + 0.9 * (positions - positions[0])
    hindsight = Hindsight(RIG, InertialSettings(**settings))
    for row, time_s in enumerate(TIMES_S):
        motion = Motion(
            time_s, Rigid(rotations[row], positions[row]), 0.9 * velocities[row], *np.zeros((2, 3))
        )
        pose = truth.pose(row)
        seen = Seen(np.arange(corners), rays_to(pose.inverse().apply(points)), np.full(corners, 1e-3))
        step = truth.pose(max(row - 1, 0)).inverse() @ pose
        hindsight.add(time_s, Filter(RIG, motion, np.full(15, 0.1)), step, seen, samples, False)
    final = Trajectory.of(hindsight.poses(0.0))
    assert np.array_equal(final.times_s, TIMES_S)
    return np.abs(final.positions - truth.positions).max()


@pytest.mark.parametrize("stretch_s", [120, 4])
def test_a_wrong_scale_is_mended_in_one_stretch_or_in_several(stretch_s):
    assert error_m(40, max_final_stretch_s=stretch_s) < 0.015


def test_without_tracks_the_reported_poses_stay():
    positions = Flight().imu(TIMES_S)[1]
    assert error_m(0) == pytest.approx(0.1 * np.abs(positions - positions[0]).max())
