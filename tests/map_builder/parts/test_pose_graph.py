from dataclasses import replace

import numpy as np

from map_builder.parts.pose_graph import close_loops
from slam_core.estimation.alignment import align
from slam_core.geometry.transforms import Similarity, rotation_exp
from tests.map_builder.making import TRUE_CENTRES, VIEWS, end_to_start, ring


def error(model):
    return np.linalg.norm(
        align(model.centres, TRUE_CENTRES).apply(model.centres) - TRUE_CENTRES, axis=1
    ).max()


def test_a_loop_spreads_its_error_round_the_whole_walk():
    model = ring(0)
    for view in range(1, VIEWS):
        drift = Similarity(1.004, rotation_exp(np.array([0, 0, 0.002])))
        model.move(
            np.arange(view, VIEWS),
            replace(drift, translation=model.centres[view] - drift.apply(model.centres[view])),
        )
    model.link()
    before, loop = error(model), end_to_start()
    close_loops(model, [replace(loop, first_from_second=replace(loop.first_from_second, scale=1.004**-58))])
    assert before > 0.5 and error(model) < before / 5
