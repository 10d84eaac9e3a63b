from types import SimpleNamespace

import numpy as np
import pytest

from slam_client.mapping.local_map import LocalMap
from slam_client.mapping.loops.closer import LoopCloser
from slam_client.mapping.loops.recognition import LoopCandidate, PlaceRecognizer
from slam_client.mapping.points import MapPoints
from slam_client.sparse_map import IDS_PER_KEYFRAME, Points
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.geometry.transforms import Rigid, Similarity, rotation_exp
from tests.support import CAMERA

LAP = 40
RAYS = np.random.default_rng(0).uniform(-0.4, 0.4, (30, 2))


def lap(growth, climb):
    """A circle as mapped, with the scale grown by a factor and the height by a length. Most is retired."""
    local_map = LocalMap(CAMERA)
    centre = np.zeros(3)
    for number in range(LAP + 1):
        scale = growth ** (number / LAP)
        turn = rotation_exp(np.array([0, 2 * np.pi * number / LAP, 0]))
        local_map.add_keyframe(number, 0, Similarity(1.0, turn, centre))
        points = Points.new(
            number * IDS_PER_KEYFRAME, CAMERA.pixels(RAYS), RAYS, np.full(30, 0.2 / scale), 0.01
        )
        local_map.add_points(MapPoints.of(points))
        local_map.add_matches(number, points.ids, points.pixels, 1.0)
        centre = centre + scale * turn[:, 2] + [0, climb / LAP, 0]
    for number in range(LAP - 10):
        local_map.retire_keyframe(number)
    return local_map


def offered_thrice(local_map, monkeypatch):
    """What the closer makes of the last keyframe's showing the first one's points, exactly."""
    path = local_map.path()
    points = local_map.retired.points(path[:1])
    matches = Correspondences(RAYS, np.full(30, 1e-3), path.positions(points))
    found = LoopCandidate(Rigid(), points, matches, points.pixels)
    monkeypatch.setattr(PlaceRecognizer, "recognize", lambda *_: found)
    closer = LoopCloser(local_map, seed=0)
    keyframe = SimpleNamespace(id=LAP, time_s=8.0, previous_from_camera=Rigid())
    return closer, [closer.close(keyframe) for _ in range(3)]


@pytest.mark.parametrize(
    ("growth", "verdicts"),
    [(1.5, [True, False, False]), (4.0, [False, False, True])],
    ids=["usual drift", "a gap that the measured scale explains"],
)
def test_a_loop_through_retired_keyframes_is_closed(monkeypatch, growth, verdicts):
    local_map = lap(growth, 0.0)
    closer, closed = offered_thrice(local_map, monkeypatch)
    assert closed == verdicts and not closer.warnings
    centres = local_map.path().centres
    assert np.allclose(centres[-1], 0, atol=1e-6)
    assert np.linalg.norm(np.diff(centres, axis=0), axis=1) == pytest.approx(1, abs=0.3)


def test_the_floor_above_is_no_loop_and_the_user_is_told_of_the_doubt(monkeypatch):
    local_map = lap(1.0, 10.0)
    closer, closed = offered_thrice(local_map, monkeypatch)
    assert not any(closed) and closer.misfit == pytest.approx((10, 0), abs=1e-4)
    (warning,) = closer.warnings
    assert "time stamp 8.0" in warning and "24% of the way round" in warning


def test_retired_keyframes_and_their_points_follow_the_map():
    local_map = lap(2.0, 0.0)
    before = local_map.path()
    positions = before.positions(local_map.retired.points(before[:30]))
    change = Similarity(3.0, rotation_exp(np.array([0.1, 0.2, 0.3])), np.ones(3))
    local_map.set_frames(local_map.keyframes.moved(change))
    local_map.remove_keyframe(30)
    after = local_map.path()
    assert np.allclose(after.centres, change.apply(np.delete(before.centres, 30, axis=0)))
    assert np.allclose(after.positions(local_map.retired.points(after[:30])), change.apply(positions))
