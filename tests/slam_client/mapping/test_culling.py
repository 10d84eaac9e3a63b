import numpy as np
import pytest

from slam_client.mapping.culling import cull_keyframes, drop_outliers
from slam_client.mapping.local_map import LocalMap
from slam_client.mapping.optimization.structure import Structure
from slam_client.mapping.points import MapPoints
from slam_client.mapping.settings import DEFAULT_MAPPING
from slam_client.sparse_map import Points
from slam_core.geometry.transforms import Similarity
from tests.support import CAMERA


def in_a_row(*positions):
    """Keyframes along x that all see the three points which the first one hosts, at a depth of 1."""
    local_map = LocalMap(CAMERA)
    rays = np.array([[0, 0], [0.1, 0], [0, 0.1]])
    local_map.add_points(MapPoints.of(Points.new(0, CAMERA.pixels(rays), rays, np.ones(3), 0.01)))
    for number, x in enumerate(positions):
        local_map.add_keyframe(number, 0, Similarity(translation=np.array([x, 0.0, 0])))
        local_map.add_matches(number, np.arange(3), CAMERA.pixels(rays - [x, 0]), 1.0)
    return local_map


def test_an_outlier_costs_its_observation_and_in_the_host_its_point():
    local_map = in_a_row(0, 0.1, 0.2)
    errors_px = np.array([[0, 0, 6], [6, 0, 0], [0, 4, 0]])  # By keyframe and point. Five sigmas are 5 px.
    structure = Structure.seen_by(local_map, np.arange(3))
    seen = structure.observations
    drop_outliers(structure, errors_px[seen.keyframes, seen.ids] / CAMERA.focal_px, DEFAULT_MAPPING)
    assert local_map.points.ids.tolist() == [0, 1] and local_map.view_counts().tolist() == [2, 3]


@pytest.mark.parametrize(("x", "stays"), [(0.01, False), (0.02, True)])
def test_a_keyframe_with_an_older_ones_view_is_dropped(x, stays):
    local_map = in_a_row(0, x, 0.1, 0.2, 0.3, 0.4)
    cull_keyframes(local_map, 40, DEFAULT_MAPPING)
    assert (1 in local_map.keyframes) is stays


def test_a_full_map_keeps_the_newest_keyframes_and_the_hosts_that_are_in_use():
    local_map = in_a_row(*np.arange(8) / 20)
    cull_keyframes(local_map, 6, DEFAULT_MAPPING)
    assert local_map.keyframes.ids.tolist() == [0, 3, 4, 5, 6, 7]
