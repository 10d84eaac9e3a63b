import numpy as np
import pytest

from slam_client.sessions.inertial import InertialSession
from slam_client.sessions.session import State
from slam_client.settings import ClientSettings
from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory
from slam_lab.evaluation import evaluate
from slam_lab.scenes.flight import RIG, Flight
from tests.support import CAMERA, distance

BIASES = np.array([0.01, -0.02, 0.015, 0.03, -0.02, 0.04])


def fly(film, flight, length_s, server=None, dark=(), camera=CAMERA):
    path = flight.cameras(np.arange(0, length_s, 0.05))
    samples = flight.log(length_s, np.random.default_rng(0), BIASES)
    with InertialSession(camera, RIG, server, ClientSettings(pace="lockstep")) as session:
        session.add_imu(samples.times_s, samples.rates, samples.forces)
        estimates = [
            session.track(film.image(path.pose(row)) * (row not in dark), time_s)
            for row, time_s in enumerate(path.times_s)
        ]
        return session, path, estimates, session.finish()


def test_from_rest_it_holds_still_and_then_flies_through_a_blackout(film):
    _, path, estimates, final = fly(film, Flight(rest_s=1.5), 6, dark=range(80, 100))
    assert all(estimate.state is State.LOCAL for estimate in estimates[7:])
    assert distance(estimates[7].pose, estimates[29].pose) < 0.003
    assert estimates[99].position_sigma > 1.5 * estimates[79].position_sigma, "the dark costs certainty"
    assert np.allclose(estimates[-1].pose.rotation[2], path.rotations[-1, 2], atol=0.01), "z is up"
    assert (
        evaluate(Trajectory.of((e.time_s, e.pose) for e in estimates[7:]), path, "rigid").figures()["rmse_m"]
        < 0.03
    )
    assert [pose.time_s for pose in final] == [each.time_s for each in estimates if each.pose]
    adjusted = Trajectory.of((pose.time_s, pose.local_from_camera) for pose in final)
    assert evaluate(adjusted, path, "rigid").figures()["rmse_m"] < 0.01
    assert np.ptp(adjusted.positions[:22], axis=0).max() < 0.003, "it stood still"


def test_it_starts_in_motion_joins_the_world_and_predicts(film, server):
    session, path, estimates, _ = fly(film, flight := Flight(), 4, server)
    assert estimates[0].state is State.INITIALIZING and "IMU has not started" in estimates[10].hint
    assert (
        max(distance(estimate.pose, path.pose(row)) for row, estimate in enumerate(estimates) if row >= 60)
        < 0.02
    )
    assert all(
        distance(e.pose, path.pose(row)) < 3 * e.position_sigma < 0.1
        for row, e in enumerate(estimates)
        if row >= 60
    )
    assert estimates[-1].since_anchor_s < 0.5
    assert distance(session.predict(4.1), flight.cameras(np.array([4.1])).pose(0)) < 0.02
    with pytest.raises(InputError, match="newest IMU sample"):
        session.predict(9.0)


def test_it_follows_the_servers_focal_length(film, server):
    session, path, estimates, _ = fly(film, Flight(rest_s=0.5), 4, server, camera=CAMERA.zoomed(1.08))
    assert session.camera.focal_px == pytest.approx(CAMERA.focal_px, rel=0.015)
    assert estimates[-1].state is State.GLOBAL and distance(estimates[-1].pose, path.pose(-1)) < 0.05
