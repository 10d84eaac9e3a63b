from dataclasses import replace

import numpy as np

from loc_server.match_cache import MatchCache
from loc_server.registration import register
from loc_server.search.matching.matches import Matches
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Similarity
from tests.support import random_pose


def test_keyframes_too_poor_alone_register_exactly_together():
    rng = np.random.default_rng(0)
    frame, cache = random_pose(rng), MatchCache()
    truth = Similarity(3.0, frame.rotation, frame.translation)
    points = rng.uniform((-2, -2, 4), (2, 2, 8), (40, 3))
    poses = {number: random_pose(rng, 0.03, 0.3) for number in range(10)}
    for number, pose in poses.items():
        ids = rng.choice(40, 18, replace=False)
        rays = rays_to(pose.inverse().apply(points[ids]))
        rays[:6] = rng.uniform(-0.5, 0.5, (6, 2))
        cache.add(number, Matches.exact(rays, np.full(18, 1e-3), truth.apply(points[ids]), ids), window=8)
    tracks = cache.seen_from(poses)
    found = register(tracks, 0.003, 20, 0.5, seed=0)
    assert set(tracks.keyframes) == set(range(2, 10)) and found.inliers.sum() == 12 * 8
    assert np.allclose(found.world_from_local.apply(points), truth.apply(points), atol=1e-6)
    assert register(replace(tracks, rays=rng.permutation(tracks.rays)), 0.003, 20, 0.5, seed=0) is None
