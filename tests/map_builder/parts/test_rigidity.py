import numpy as np

from map_builder.parts.rigidity import PoseErrors, split_parts
from map_builder.parts.settings import SplitSettings
from tests.map_builder.making import POSES, VIEWS, ring


def test_the_posterior_is_as_wide_as_the_errors_are():
    """Of the turn between the first and the last view, over twenty noisy walks."""
    turns = []
    for seed in range(20):
        (model := ring(seed)).adjust(model.placed, 6)
        turns.append(
            (
                (model.pose(0).inverse() @ model.pose(VIEWS - 1)).inverse() @ POSES[0].inverse() @ POSES[-1]
            ).angle_deg
        )
    errors = PoseErrors.of(model, seed=0)
    stated_deg = np.degrees(np.linalg.norm((errors.turns[:, 0] - errors.turns[:, -1]).std(axis=0)))
    assert 0.5 < np.sqrt(np.mean(np.square(turns))) / stated_deg < 1.6


def split(model, settings=SplitSettings()):
    return split_parts(model, PoseErrors.of(model, seed=0), [range(VIEWS)], settings)


def test_a_rigid_walk_stays_whole():
    model = ring(0)
    assert not split(model) and (model.parts == 0).all()


def test_a_walk_is_split_where_no_track_crosses_and_the_larger_part_comes_first():
    model = ring(0)
    before = model.keypoints.views_of(model.links) < 20
    model.links = model.links[before[:, 0] == before[:, 1]]
    model.link()
    assert split(model) and model.parts.tolist() == [1] * 20 + [0] * 40


def test_a_view_with_few_inliers_is_left_out():
    model = ring(0)
    rows = model.rows_of(30)
    rows = rows[model.points.has_depth[model.tracks[rows]]]
    model.inliers[np.setdiff1d(model.rows_of(30), rows[:19])] = False
    assert split(model) and np.flatnonzero(model.parts != 0).tolist() == [30]
