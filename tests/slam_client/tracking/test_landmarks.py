import numpy as np
import pytest

from slam_client.sparse_map import KeyframePoses, Points
from slam_client.tracking.landmarks import Landmarks
from slam_core.geometry.transforms import Rigid, Similarity, rotation_exp
from tests.support import CAMERA

NONE, FIRST = np.empty(0, np.int64), np.array([0])


def one_point(relative_sigma=1e-4):
    """On the optical axis of a host at the origin, at a depth of 1."""
    rays = np.zeros((1, 2))
    points = Points.new(0, CAMERA.pixels(rays), rays, np.ones(1), relative_sigma)
    return Landmarks(points, KeyframePoses.one(0, 0, Similarity()), FIRST, CAMERA)


def facing_it(angle_deg, distance):
    turn = rotation_exp(np.radians([0, angle_deg, 0]))
    return Rigid(turn, [0, 0, 1] - distance * turn[:, 2])


@pytest.mark.parametrize(
    ("angle_deg", "distance", "relative_sigma", "sought"),
    [(35, 2.0, 1e-4, 1), (45, 1.0, 1e-4, 0), (0, 3.0, 1e-4, 0), (0, 0.3, 1e-4, 0), (20, 1.0, 0.1, 0)],
)
def test_a_landmark_is_sought_only_where_its_patch_can_match(angle_deg, distance, relative_sigma, sought):
    rows, _ = one_point(relative_sigma).in_view(facing_it(angle_deg, distance), 0, NONE)
    assert len(rows) == sought


def test_each_failed_search_doubles_the_wait():
    landmarks = one_point()
    searched = []
    for frame in range(31):
        if len(landmarks.in_view(Rigid(), frame, NONE)[0]):
            searched.append(frame)
            landmarks.note_misses(FIRST, frame)
    assert searched == [0, 2, 6, 14, 30]


def test_from_twice_the_distance_a_pixel_covers_two_of_the_hosts():
    assert one_point().patches(FIRST, np.ones(1), facing_it(0, 2.0)).warps[0] == pytest.approx(2 * np.eye(2))
