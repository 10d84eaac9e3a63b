import numpy as np
import pytest

from slam_core.estimation.pose_graph import Edge, optimize_pose_graph
from slam_core.geometry.transforms import Similarity, rotation_exp

HELD = np.arange(20) == 0


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_exact_edges_undo_drift_in_position_angle_and_scale(unit):
    step = Similarity(1.0, rotation_exp([0, 2 * np.pi / 20, 0]), np.array([0.0, 0, unit]))
    drift = Similarity(1.01, rotation_exp([0.003, 0.01, 0]), np.array([0.01 * unit, 0, 0]))
    truth, drifted = [Similarity()], [Similarity()]
    for _ in range(19):
        truth.append(truth[-1] @ step)
        drifted.append(drifted[-1] @ step @ drift)
    solved = optimize_pose_graph(drifted, [Edge(k, (k + 1) % 20, step, unit) for k in range(20)], HELD)
    for found, true in zip(solved, truth, strict=True):
        assert found.scale == pytest.approx(1, abs=1e-4)
        assert np.allclose(found.translation, true.translation, atol=1e-3 * unit)


def test_edges_that_disagree_are_weighted_by_their_sigmas():
    near, far = (Similarity(translation=np.array([x, 0, 0])) for x in (1.0, 2.0))
    edges = [Edge(0, 1, near, 1.0, 1e-3, 1e-3), Edge(0, 1, far, 2.0, 1e-3, 1e-3)]
    assert optimize_pose_graph([Similarity()] * 2, edges, HELD)[1].translation[0] == pytest.approx(
        1.2, abs=1e-3
    )


def test_a_view_with_no_edge_stays():
    frames = [Similarity(), Similarity(), Similarity(2.0, translation=np.ones(3))]
    alone = optimize_pose_graph(frames, [Edge(0, 1, Similarity(1.1), 1.0)], HELD)[2]
    assert alone.scale == pytest.approx(2) and np.allclose(alone.translation, 1)
