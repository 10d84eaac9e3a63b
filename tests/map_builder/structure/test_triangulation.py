import numpy as np

from map_builder.structure.settings import TriangulationSettings
from map_builder.structure.triangulation import triangulate_at_poses
from slam_core.arrays import unit
from tests.map_builder.making import true_matches, wall


def test_points_are_exact_in_spite_of_false_matches():
    images, poses, points = wall()
    matches = true_matches(images)
    matches[0, 1] = np.column_stack([np.arange(300), np.append(np.arange(99, -1, -1), np.arange(100, 300))])
    found = triangulate_at_poses(images, poses, matches, TriangulationSettings())
    assert np.allclose(np.sort(found.points, axis=0), np.sort(points, axis=0), atol=1e-6)
    assert len(found.observations) == 5 * 300


def test_points_with_little_parallax_are_dropped():
    images, poses, points = wall(views=2)
    first, second = (unit(points - pose.translation) for pose in poses)
    parallax_deg = np.degrees(np.arccos((first * second).sum(axis=1)))
    found = triangulate_at_poses(
        images, poses, true_matches(images), TriangulationSettings(min_parallax_deg=3.0)
    )
    assert (parallax_deg > 3.01).sum() <= len(found.points) <= (parallax_deg > 2.99).sum() < 300
