import numpy as np
import pytest

from slam_client.sparse_map import LocalMapState, Snapshot
from slam_client.tracking.tracked_map import TrackedMap
from slam_core.geometry.transforms import Rigid, Similarity, rotation_exp
from tests.support import CAMERA

CORNERS = np.random.default_rng(0).uniform(50, 300, (20, 2))
CHANGE = Similarity(2.0, rotation_exp(np.array([0, 0.1, 0])), np.array([1.0, 0, 0]))


@pytest.fixture
def ahead():
    """A map with two keyframes, and a snapshot that has moved the first and culled half of its points."""
    tracked = TrackedMap(CAMERA)
    tracked.restart(0.0)
    born = tracked.add_keyframe(CORNERS)
    snapshot = Snapshot(tracked.keyframes.moved(CHANGE), born[:10].stretched(2.0), {0: LocalMapState(True)})
    tracked.motion = tracked.motion.to(0.1, Rigid(translation=np.array([0.1, 0, 0])))
    tracked.add_keyframe(CORNERS + 5)
    return tracked, snapshot


def test_what_is_newer_than_a_snapshot_moves_with_it(ahead):
    tracked, snapshot = ahead
    pose = tracked.pose
    positions = tracked.keyframes.positions(tracked.landmarks.points[20:])
    tracked.adopt(snapshot)
    assert tracked.pose.matrix == pytest.approx(CHANGE.move(pose).matrix)
    assert tracked.keyframes.positions(tracked.landmarks.points[10:]) == pytest.approx(
        CHANGE.apply(positions)
    )
    assert (len(tracked.tracks), tracked.unmapped_keyframes, tracked.scene_depth) == (30, 1, pytest.approx(2))


def test_a_snapshot_from_before_a_restart_leaves_the_new_local_map_alone(ahead):
    tracked, snapshot = ahead
    tracked.restart(1.0)
    tracked.add_keyframe(CORNERS)
    tracked.adopt(snapshot)
    assert tracked.pose.matrix == pytest.approx(np.eye(4))
    assert (len(tracked.tracks), tracked.local_map, tracked.state.has_depth) == (20, 2, False)
