import numpy as np
import pytest

from map_builder.matching.keypoints import Kind
from map_builder.parts.merging import merge_parts
from map_builder.parts.recognition import PlaceMatch
from map_builder.parts.settings import MergeSettings
from slam_core.geometry.transforms import Rigid, Similarity, rotation_exp
from tests.map_builder.making import POSES, TRUE_CENTRES, VIEWS, ring


def match(first, share, inliers=100, lift=0.0):
    """Of a view to one in the second part, which is at twice the scale. A look-alike is `lift` higher."""
    relative = POSES[first].inverse() @ Rigid(translation=np.array([0, 0, lift])) @ POSES[31]
    similarity = Similarity(0.5, relative.rotation, relative.translation)
    return PlaceMatch(first, 31, similarity, 5.0, np.zeros((inliers, 2)), share)


def merged(matches, one_video=False):
    """Cut the ring in two parts, and return the model if the matches merge them again."""
    model = ring(0)
    model.parts[30:] = 1
    model.move(np.arange(30, VIEWS), Similarity(2.0, rotation_exp(np.array([0, 0, 1.0])), np.ones(3)))
    used = merge_parts(model, matches, Kind.CLASSICAL, [range(VIEWS)] * one_video, MergeSettings())
    assert bool(used) == (model.parts == 0).all()
    return model if used else None


def test_matches_that_agree_put_a_part_where_it_belongs():
    assert np.allclose(merged([match(28, 0.2), match(29, 0.2)]).centres, TRUE_CENTRES)


@pytest.mark.parametrize(
    "matches",
    [
        pytest.param([match(29, 0.9, 500)], id="one pair"),
        pytest.param([match(28, 0.9, 29), match(29, 0.9, 29)], id="few inliers"),
        pytest.param([match(28, 0.13), match(29, 0.13)], id="little of the view matches"),
        pytest.param(
            [match(26, 0.9, 110, 3.0), match(27, 0.9, 110, 3.0), match(28, 0.9), match(29, 0.9)],
            id="two places match nearly alike",
        ),
        pytest.param(
            [match(26, 0.2, lift=3.0), match(27, 0.2, lift=3.0), match(28, 0.2, 20), match(29, 0.2, 20)],
            id="the place repeats",
        ),
    ],
)
def test_doubtful_matches_merge_nothing(matches):
    assert merged(matches) is None


def test_a_video_s_speed_admits_a_weak_match_and_refuses_the_floor_above():
    assert merged([match(28, 0.1), match(29, 0.1)], one_video=True)
    floor_above = [match(28, 0.2, lift=3.0), match(29, 0.2, lift=3.0)]
    assert merged(floor_above) and not merged(floor_above, one_video=True)
