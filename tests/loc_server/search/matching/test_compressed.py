import numpy as np

from loc_server.search.matching.compressed import vote
from slam_core.estimation.absolute_pose import Vertical
from slam_core.geometry.rays import lift
from slam_lab.scenes.filming import standing


def test_voting_enriches_true_matches():
    rng, pose = np.random.default_rng(0), standing([3, 4, 1.5], 70, 10)
    rays = rng.uniform(-0.5, 0.5, (1000, 2))
    points = pose.apply(lift(rays) * rng.uniform(8, 15, (1000, 1)))
    mapped_from = np.tile(pose.translation + (2, 1, 0), (1000, 1))
    shifts = rng.uniform(-60, 60, (950, 3)) * (1, 1, 0)
    points[50:], mapped_from[50:] = points[50:] + shifts, mapped_from[50:] + shifts
    kept = vote(rays, points, mapped_from, Vertical(pose.rotation[2], np.array([0, 0, 1.0])))
    assert kept[:50].mean() > 0.7 and kept[50:].mean() < 0.05
