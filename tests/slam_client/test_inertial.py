from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from slam_client.engines.inertial.updates import update_with_anchors
from slam_client.sessions.inertial import InertialSession
from slam_client.sessions.session import State
from slam_client.settings import ClientSettings
from slam_core.errors import InputError
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.geometry.rays import lift
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, Similarity, rotation_exp
from slam_core.inertial.alignment import fit_inertial
from slam_core.runtime.progress import SILENT
from slam_io.inertial.logs import check_log
from slam_lab.evaluation import evaluate
from slam_lab.scenes.flight import RIG, Flight, simulate
from tests.support import CAMERA, distance

BIASES = np.array([0.01, -0.02, 0.015, 0.03, -0.02, 0.04])


def test_the_filter_is_consistent_over_20_seeds():
    low, high = chi2.ppf([0.005, 0.995], 9 * 20) / 20
    assert low < np.mean([simulate(seed, 4.0)[1] for seed in range(20)]) < high


def test_the_cameras_delay_is_estimated():
    assert simulate(0, delay_s=0.012)[0].delay_s == pytest.approx(0.012, abs=0.001)


def test_a_late_answer_updates_its_own_keyframe_and_a_false_one_is_gated():
    state, rng = simulate(1, 2.0)[0], np.random.default_rng(0)
    oldest = next(iter(state.clones))
    world_from_local = Rigid(rotation_exp(np.array([0.2, 0.1, 2])), np.array([5.0, 1, 2]))
    rays = rng.uniform(-0.5, 0.5, (80, 2))
    anchors = Correspondences(
        rays,
        np.full(80, 1e-3),
        (world_from_local @ state.clones[oldest]).apply(lift(rays) * rng.uniform(2, 6, (80, 1))),
    )
    state.place_world(Rigid(translation=np.array([0.03, 0, 0])) @ world_from_local.inverse())
    assert update_with_anchors(state, oldest, anchors, 40) == 80
    assert distance(state.local_from_world, world_from_local.inverse()) < 0.003
    assert update_with_anchors(state, oldest, replace(anchors, points=anchors.points + 0.3), 40) == 0


def test_alignment_finds_scale_gravity_and_rate_bias():
    flight, tilt = Flight(), rotation_exp(np.array([0.3, -0.5, 1.0]))
    path = flight.cameras(np.arange(0, 3, 0.2)).moved(Similarity(0.25, tilt))
    fit = fit_inertial(path, flight.log(3, np.random.default_rng(0), BIASES * (np.arange(6) < 3)), RIG)
    assert fit.scale == pytest.approx(4, rel=0.01)
    assert np.allclose(fit.gravity, tilt @ [0, 0, -9.81], atol=0.03) and np.allclose(
        fit.rate_bias, BIASES[:3], atol=1e-3
    )


def fly(film, flight, length_s, server=None, dark=()):
    path = flight.cameras(np.arange(0, length_s, 0.05))
    samples = flight.log(length_s, np.random.default_rng(0), BIASES)
    with InertialSession(CAMERA, RIG, server, ClientSettings(pace="lockstep")) as session:
        session.add_imu(samples.times_s, samples.rates, samples.forces)
        estimates = [
            session.track(film.image(path.pose(row)) * (row not in dark), time_s)
            for row, time_s in enumerate(path.times_s)
        ]
        return session, path, estimates


def test_from_rest_it_holds_still_and_then_flies_through_a_blackout(film):
    _, path, estimates = fly(film, Flight(rest_s=1.5), 6, dark=range(80, 100))
    assert all(estimate.state is State.LOCAL for estimate in estimates[7:])
    assert distance(estimates[7].pose, estimates[29].pose) < 0.003
    assert estimates[99].position_sigma > 1.5 * estimates[79].position_sigma, "the dark costs certainty"
    assert np.allclose(estimates[-1].pose.rotation[2], path.rotations[-1, 2], atol=0.01), "z is up"
    assert (
        evaluate(Trajectory.of((e.time_s, e.pose) for e in estimates[7:]), path, "rigid").figures()["rmse_m"]
        < 0.03
    )


def test_it_starts_in_motion_joins_the_world_and_predicts(film, server):
    session, path, estimates = fly(film, flight := Flight(), 4, server)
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


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda log: log[::20], "rate of 10 Hz"),
        (lambda log: log[np.abs(log.times_s - 1) > 0.4], "gap of 0.8"),
        (lambda log: replace(log, forces=log.forces / 9.81), "in g"),
        (lambda log: replace(log, rates=np.degrees(log.rates)), "in degrees"),
        (lambda log: replace(log, forces=log.forces * 0.01), "include gravity"),
        (lambda log: replace(log, times_s=log.times_s + 100), "same clock"),
    ],
)
def test_a_bad_log_is_named(spoil, message):
    with pytest.raises(InputError, match=message):
        check_log(spoil(Flight().log(3, np.random.default_rng(0), BIASES)), "imu.csv", 0.0, SILENT)
