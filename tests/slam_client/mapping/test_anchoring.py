"""A mapped walk is given a server's answers: right ones, false ones, and ones that reveal drift."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from slam_client.mapping.optimization.pose_graph import spread_correction
from slam_core.geometry.transforms import Similarity
from slam_core.wire.messages import Anchors, Fix, KeyframeAnswer
from tests.slam_client.mapping.walks import DRIFT, fitted
from tests.support import distance


def answer(mapper, number, world_from_local):
    """What a server would say if its map were this transform of ours."""
    seen, points = mapper.map.points_in(number)
    seen, pose = seen[points.mapped], mapper.map.keyframes.pose(number)
    anchors = Anchors(np.full(len(seen), number), seen.rays, seen.sigmas, world_from_local.apply(seen.points))
    fix = Fix(world_from_local.move(pose), len(seen), 0.01, 0.1)
    return KeyframeAnswer(
        request_id=0, keyframe_id=number, local_map_id=0, fix=fix, anchors=anchors
    ), mapper.map.keyframes.frame(number)


def in_world(mapper, number):
    return mapper.map.state(number).world_from_local.move(mapper.map.keyframes.pose(number))


def test_one_image_gives_the_scale(walked):
    mapper, truth = copy.deepcopy(walked)
    assert mapper.absorb(*answer(mapper, 5, fitted(mapper, truth)[0]))
    assert distance(in_world(mapper, mapper.map.newest), truth[mapper.map.newest]) < 0.02


def test_later_fixes_correct_a_wrong_scale(walked):
    mapper, truth = copy.deepcopy(walked)
    right, ids = fitted(mapper, truth)[0], mapper.map.keyframes.ids.tolist()
    first, later = (answer(mapper, number, right) for number in ids[2:4])
    pose = mapper.map.keyframes.pose(ids[2])
    too_large = Similarity.between(right.move(pose), pose, 1.15 * right.scale)
    mapper.absorb(replace(first[0], world_from_local=too_large), first[1])
    assert distance(in_world(mapper, ids[-1]), truth[ids[-1]]) > 0.1
    assert mapper.absorb(*later)
    assert distance(in_world(mapper, ids[-1]), truth[ids[-1]]) < 0.02


def test_a_contradiction_counts_only_once_confirmed(walked):
    mapper, truth = copy.deepcopy(walked)
    right = fitted(mapper, truth)[0]
    *_, first, second, third, fourth, fifth = mapper.map.keyframes.ids.tolist()
    wrong = Similarity(translation=np.array([1.0, 0, 0])) @ right
    accepted = [
        mapper.absorb(*answer(mapper, *told))
        for told in ((first, right), (second, wrong), (third, right), (fourth, wrong))
    ]
    assert accepted == [True, False, True, False] and distance(in_world(mapper, fourth), truth[fourth]) < 0.01
    assert mapper.snapshot().drift.at_start.position_sigma > 0.4, "either of the two may be wrong"
    assert mapper.absorb(*answer(mapper, fifth, wrong))
    assert distance(in_world(mapper, fifth), truth[fifth]) == pytest.approx(1, abs=0.02)


def test_drift_and_scale_drift_are_absorbed_when_anchors_return(walked):
    mapper, truth = copy.deepcopy(walked)
    right, ids = fitted(mapper, truth)[0], mapper.map.keyframes.ids.tolist()
    start = answer(mapper, ids[2], right)
    returning = [answer(mapper, number, right) for number in ids[-2:]]
    spread_correction(mapper.map, ids[-2], DRIFT, ids[2])
    mapper.absorb(*start)
    assert distance(in_world(mapper, ids[-1]), truth[ids[-1]]) > 0.1
    assert [mapper.absorb(*told) for told in returning] == [False, True]
    assert max(distance(in_world(mapper, number), truth[number]) for number in ids) < 0.03
