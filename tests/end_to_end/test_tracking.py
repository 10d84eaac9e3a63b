"""Whole sessions of the camera-only engine, on rendered walks."""

import numpy as np
import pytest

from slam_client.sessions import hints
from slam_client.sessions.session import Session, State
from slam_client.sessions.smoothing import Smoother
from slam_client.settings import ClientSettings
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid
from slam_lab.evaluation import evaluate
from slam_lab.scenes import places
from slam_lab.scenes.filming import Film, room_visit, standing, walk
from tests.support import CAMERA, distance

LOCKSTEP = ClientSettings(pace="lockstep")


def run(film, path, server=None, alter=lambda row, image: image, settings=LOCKSTEP):
    with Session(film.camera, server, settings) as session:
        return [
            session.track(alter(row, film.image(path.pose(row))), time_s)
            for row, time_s in enumerate(path.times_s)
        ]


def errors(estimates, path, alignment):
    return evaluate(Trajectory.of((e.time_s, e.pose) for e in estimates if e.pose), path, alignment).figures()


def test_slam_through_a_distorting_lens():
    film = Film(places.room(), Camera(480, 360, 330, 330, 236, 184, (-0.25, 0.06)))
    path = room_visit()[:150:2]
    estimates = run(film, path)
    assert estimates[0].state is State.INITIALIZING and estimates[-1].state is State.LOCAL
    assert errors(estimates[15:], path, "similarity")["rmse_m"] < 0.004


def test_the_position_follows_from_the_first_frames_on(film):
    path = room_visit()[:30]
    estimates = run(film, path)
    first = sum(estimate.state is State.INITIALIZING for estimate in estimates) - 1
    assert first >= 3
    assert errors(estimates, path, "similarity")["max_m"] < 0.4 * distance(path.pose(first), path.pose(0))


def test_a_sudden_turn_between_slow_frames_is_followed(film):
    headings = [0] * 8 + [16, 32, 32, 16]
    path = Trajectory.of(
        (n / 5, standing([0.07 * n - 1, -1 + 0.003 * n * n, 1.5], heading, -8))
        for n, heading in enumerate(headings)
    )
    estimates = run(film, path)
    assert {estimate.local_map for estimate in estimates} == {0}
    assert errors(estimates, path, "similarity")["max_m"] < 0.02


def test_turning_on_the_spot_gives_orientation_and_says_why_there_is_no_map(film):
    path = walk([(0, 0, 1.5, heading, -5) for heading in (0, 45, 90, 135)], 70)
    estimates = run(film, path)
    assert {estimate.state for estimate in estimates} == {State.INITIALIZING}
    assert estimates[-1].hint == hints.TOO_LITTLE_PARALLAX
    found = errors(estimates, path, "orientation")
    assert found["coverage"] == 1 and found["median_deg"] < 0.2
    assert max(np.linalg.norm(estimate.pose.translation) for estimate in estimates) < 0.01


def covered(rows):
    return lambda row, image: image * (row not in rows)


def test_after_a_covered_lens_the_old_local_map_is_found_again(film):
    path = walk(
        [
            (x, x * x / 4 - 1, 1.5, heading, -10)
            for x, heading in ((-1, -15), (-0.4, -10), (0, 0), (0, 25), (0.3, 20))
        ],
        100,
    )
    estimates = run(film, path, alter=covered(range(55, 75)))
    assert all(estimate.state is State.LOST and estimate.pose is None for estimate in estimates[55:75])
    assert estimates[-1].local_map == estimates[0].local_map
    assert errors(estimates[10:55] + estimates[85:], path, "similarity")["max_m"] < 0.03


def test_a_new_local_map_is_joined_to_the_world_by_the_server(film, server):
    path = Trajectory.of(
        (n / 30, standing([0.02 * n - 1, -1, 1.5], -30 if n < 25 else 75, -8)) for n in range(50)
    )
    estimates = run(film, path, server, covered(range(20, 25)))
    assert [estimate.state for estimate in estimates[19:25]] == [State.GLOBAL] + [State.LOST] * 5
    assert estimates[-1].state is State.GLOBAL and estimates[-1].local_map != estimates[0].local_map
    assert distance(estimates[-1].pose, path.pose(-1)) < 0.02


@pytest.mark.parametrize("stall", [range(3, 35), range(3, 50), range(20, 60)])
def test_a_stall_gives_no_wrong_global_pose(film, server, stall):
    path = room_visit()[np.setdiff1d(np.arange(stall.stop + 12), stall)]
    estimates = run(film, path, server)
    placed = [estimate for estimate in estimates if estimate.state is State.GLOBAL]
    assert placed[-1] is estimates[-1] and errors(placed, path, "none")["max_m"] < 0.05


def test_the_pose_lasts_where_the_map_has_nothing(film, server):
    turn = np.linspace(0, 2 * np.pi, 9)
    path = walk(
        [(0.6 * np.cos(angle), -0.6 * np.sin(angle) - 0.3, 1.5, np.degrees(angle), -8) for angle in turn], 200
    )
    with Session(film.camera, server, LOCKSTEP) as session:
        estimates = [
            session.track(film.image(path.pose(row)), time_s) for row, time_s in enumerate(path.times_s)
        ]
    assert sum(round_trip.inliers == 0 for round_trip in session.round_trips) >= 4
    assert all(estimate.state is State.GLOBAL for estimate in estimates[1:])
    assert (
        errors(estimates[1:], path, "none")["max_m"] < 0.08
        and distance(estimates[-1].pose, path.pose(-1)) < 0.01
    )
    assert all(
        distance(e.pose, path.pose(row)) < 3 * e.position_sigma for row, e in enumerate(estimates) if row
    )
    longest = max(estimates[1:], key=lambda estimate: estimate.since_anchor_s)
    assert longest.since_anchor_s > 1 and longest.position_sigma > 2 * estimates[-1].position_sigma


def test_a_correction_fades_in_while_motion_passes():
    smoother, at = Smoother(0.4), lambda x: Rigid(np.eye(3), np.array([x, 0, 0.0]))
    smoother.smooth("world", 0.0, at(0), at(0))
    shown = smoother.smooth("world", 0.01, at(1.1), at(1.0))
    assert shown.translation[0] == pytest.approx(0.1, abs=0.03)
    assert smoother.smooth("world", 5.0, at(1.2), at(1.1)).translation[0] == pytest.approx(1.2, abs=1e-4)


def test_bad_frames_and_settings_are_refused():
    with pytest.raises(InputError, match="window is 1"):
        ClientSettings(window=1)
    with Session(CAMERA, settings=LOCKSTEP) as session:
        with pytest.raises(InputError, match="480x360"):
            session.track(np.zeros((10, 10), np.uint8), 0.0)
        session.track(np.zeros((360, 480), np.uint8), 1.0)
        with pytest.raises(InputError, match="rising times"):
            session.track(np.zeros((360, 480), np.uint8), 1.0)
