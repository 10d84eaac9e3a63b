from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from map_builder.metric.accelerometer import fit_accelerometer
from map_builder.metric.adjustment import adjusted_scale
from map_builder.metric.gyroscope import covered_spans, fit_gyroscope
from map_builder.metric.measuring import Motion, measure_scale
from map_builder.metric.settings import MetricSettings
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, Similarity, rotation_exp
from slam_core.inertial.model import ImuLog, ImuRig, ImuSamples
from slam_lab.scenes.flight import RIG, Flight
from tests.small_maps import Notes, seen_from
from tests.support import SEED

BIASES = np.array([0.01, -0.02, 0.015, 0.05, -0.08, 0.1])
MAP_FROM_WORLD = Similarity(0.25, rotation_exp(np.array([0.3, -0.5, 1.0])))
TIMES_S = np.arange(0, 20, 0.2)
WALL = np.random.default_rng(0).uniform((0, 4, 0), (4, 8, 3), (40, 3))
QUARTER_TURN = Rigid(rotation_exp(np.array([0, 0, np.pi / 2])))


@dataclass(frozen=True)
class Glide(Flight):
    """Turns as the flight does, at a steady velocity."""

    def cameras(self, times_s):
        return replace(super().cameras(times_s), positions=times_s[:, None] * (0.3, 0.1, 0))


@pytest.fixture
def rng():
    return np.random.default_rng(SEED)


def as_a_browser(rng, flight=Flight(), delay_s=0.08):
    """At 67 Hz, rounded and late. The mounting is 2 degrees off, and has no lever arm."""
    log = flight.log(20, rng, BIASES)[::3]
    samples = ImuSamples(
        log.times_s + delay_s, np.radians(np.degrees(log.rates).round(1)), log.forces.round(1)
    )
    return ImuLog(
        samples, ImuRig(Rigid(rotation_exp(np.array([0.02, 0.02, -0.02])) @ RIG.imu_from_camera.rotation))
    )


def views_of(rng, flight=Flight(), sigma_m=0.002):
    path = flight.cameras(TIMES_S)
    turns = Rotation.from_rotvec(rng.normal(0, 0.001, path.positions.shape)).as_matrix()
    return Trajectory(TIMES_S, path.rotations @ turns, rng.normal(path.positions, sigma_m)).moved(
        MAP_FROM_WORLD
    )


def reconstruction_along(path):
    made = seen_from([path.pose(row) for row in range(len(path))], MAP_FROM_WORLD.apply(WALL))
    views = [replace(view, time_s=time_s) for view, time_s in zip(made.views, path.times_s, strict=True)]
    return replace(made, views=views)


def measured(path, *sensors):
    """The measurement and its notes. Each of `sensors` is of an equal share of the views."""
    made = reconstruction_along(path)
    shares = np.array_split([view.name for view in made.views], len(sensors))
    motions = [Motion("scan", frozenset(names), **own) for names, own in zip(shares, sensors, strict=True)]
    return measure_scale(made, motions, notes := Notes()), notes.text


def tilt_deg(found):
    return np.degrees(np.arccos(found.up @ MAP_FROM_WORLD.rotation[:, 2]))


def assert_right(found, share):
    assert found.scale == pytest.approx(4, rel=share) and abs(found.scale / 4 - 1) < 3 * found.scale_sigma
    assert tilt_deg(found) < min(1, 3 * found.up_sigma_deg)


def test_the_gyroscope_gives_delay_mounting_and_bias(rng):
    log = replace(as_a_browser(rng, delay_s=-0.213), rig=ImuRig(QUARTER_TURN @ RIG.imu_from_camera))
    fit = fit_gyroscope(views_of(rng), log, np.ones(len(TIMES_S) - 1, bool), MetricSettings())
    assert fit.rig.camera_delay_s == pytest.approx(-0.213, abs=0.005)
    assert (fit.rig.imu_from_camera @ RIG.imu_from_camera.inverse()).angle_deg < 1
    assert np.allclose(fit.rate_bias, BIASES[:3], atol=2e-3)


def test_a_span_is_covered_only_if_it_is_short_and_has_no_gap():
    times_s = np.concatenate([np.arange(0.5, 2.5, 0.02), np.arange(2.7, 20, 0.02)])
    samples = ImuSamples(times_s, *np.zeros((2, len(times_s), 3)))
    spans = covered_spans(np.array([0, 1, 2, 3, 4, 19, 19.5, 21]), samples, MetricSettings())
    assert spans.tolist() == [False, True, False, True, False, True, False]


def test_an_exact_path_and_a_calibrated_log_give_the_scale_exactly(rng):
    log = ImuLog(Flight().log(20, rng, BIASES), RIG, calibrated=True)
    assert_right(measured(Flight().cameras(TIMES_S).moved(MAP_FROM_WORLD), {"imu": log})[0], 0.003)


def test_the_adjustment_corrects_a_wrong_scale_across_a_gap(rng):
    path = Flight().cameras(TIMES_S).moved(MAP_FROM_WORLD)
    samples = Flight().log(20, rng, BIASES)
    log = ImuLog(samples[np.abs(samples.times_s - 8) > 1], RIG, calibrated=True)
    spans = covered_spans(TIMES_S, log.samples, settings := MetricSettings())
    gyroscope = fit_gyroscope(path, log, spans, settings)
    aligned = replace(fit_accelerometer(path, log, gyroscope, spans, settings), scale=4.1)
    assert adjusted_scale(reconstruction_along(path), log.samples, gyroscope, aligned) == pytest.approx(
        4, rel=0.003
    )


def test_noisy_views_do_not_shrink_the_scale(rng):
    found, notes = measured(views_of(rng, sigma_m=0.02), {"imu": as_a_browser(rng)})
    assert_right(found, 0.03)
    assert "by the IMU, the scale is known to" in notes


def test_a_browsers_faults_are_mended(rng):
    """A wrong quarter turn, Safari's sign, two seconds lost to a reload, and a misplaced view."""
    log = as_a_browser(rng)
    samples = replace(log.samples, forces=-log.samples.forces)[np.abs(log.samples.times_s - 8) > 1]
    path = views_of(rng)
    path.positions[70] += 0.1
    found, notes = measured(path, {"imu": ImuLog(samples, ImuRig(QUARTER_TURN @ log.rig.imu_from_camera))})
    assert_right(found, 0.02)
    assert "from its given mounting" in notes


def test_a_steady_glide_gives_up_but_no_scale(rng):
    found, notes = measured(views_of(rng, Glide()), {"imu": as_a_browser(rng, Glide())})
    assert found.scale is None and tilt_deg(found) < 1.5 and "the map has no scale" in notes


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda log: replace(log, rates=np.degrees(log.rates)), "the gyroscope misses"),
        (lambda log: replace(log, rates=0 * log.rates), "the gyroscope misses"),
        (lambda log: replace(log, times_s=log.times_s + 1.5), "the gyroscope misses"),
        (lambda log: replace(log, times_s=log.times_s + 100), "cover too few"),
        (lambda log: replace(log, rates=np.roll(log.rates, 1, axis=1)), "the gyroscope's axes"),
        (lambda log: log[:0], "cover too few"),
        (lambda log: replace(log, forces=log.forces / 9.81), "include gravity"),
    ],
)
def test_a_log_that_is_of_no_use_gives_nothing_and_says_why(rng, change, words):
    log = as_a_browser(rng)
    found, notes = measured(views_of(rng), {"imu": replace(log, samples=change(log.samples))})
    assert found is None and words in notes and "the map has no scale" in notes


def test_a_devices_poses_may_drift_jump_and_start_again(rng):
    device = Flight().cameras(TIMES_S)
    device.positions[:] += np.cumsum(rng.normal(0, 0.002, device.positions.shape), axis=0)
    device.positions[30:] += (0.8, 0, 0)
    device = Trajectory.join([device[:70], device[70:].moved(Similarity(1.0, QUARTER_TURN.rotation))])
    found, notes = measured(views_of(rng), {"device_poses": device})
    assert_right(found, 0.015)
    assert "by the device's poses" in notes


def test_the_imu_stands_in_for_poses_that_only_turn(rng):
    device = replace(Flight().cameras(TIMES_S), positions=np.zeros((len(TIMES_S), 3)))
    assert measured(views_of(rng), {"device_poses": device})[0].scale is None
    assert_right(measured(views_of(rng), {"device_poses": device, "imu": as_a_browser(rng)})[0], 0.02)


def test_recordings_that_disagree_on_the_scale_leave_it_open(rng):
    device = Flight().cameras(TIMES_S)
    assert_right(measured(views_of(rng), *[{"device_poses": device}] * 2)[0], 0.01)
    halves = [{"device_poses": each} for each in (device, device.moved(Similarity(1.4)))]
    found, notes = measured(views_of(rng), *halves)
    assert found.scale is None and "known only to" in notes
