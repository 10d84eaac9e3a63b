from dataclasses import replace

import numpy as np

from slam_client.engines.inertial.updates import update_with_anchors
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid, rotation_exp
from slam_lab.scenes.flight import simulate
from tests.support import distance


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
