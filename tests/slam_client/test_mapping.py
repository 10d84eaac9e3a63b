"""The mapper on a rendered walk, with drift and false answers put in by hand."""

import copy
from dataclasses import replace

import cv2
import numpy as np
import pytest

from slam_client.mapping.mapper import Mapper
from slam_client.mapping.optimization.gauge import restore_size
from slam_client.mapping.optimization.pose_graph import spread_correction
from slam_client.settings import ClientSettings
from slam_client.tracking.tracker import Tracker
from slam_core.arrays import pixel_grid
from slam_core.estimation.alignment import align
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Similarity, rotation_exp
from slam_core.wire.messages import Anchors, Fix, KeyframeAnswer
from slam_lab.scenes.filming import room_visit, walk
from tests.support import CAMERA, distance

SETTINGS = ClientSettings(pace="lockstep", features=250, max_keyframes=55)
DRIFT = Similarity(1.08, rotation_exp(np.array([0, 0.05, 0.02])), np.array([0.05, 0, 0.03]))


def mapped(images, path, meddle=lambda mapper, keyframe: None):
    tracker = Tracker(CAMERA, SETTINGS)
    mapper = Mapper(CAMERA, SETTINGS)
    truth = {}
    for row, time_s in enumerate(path.times_s):
        if keyframe := tracker.track(cv2.cvtColor(images(row), cv2.COLOR_BGR2GRAY), time_s).keyframe:
            mapper.insert(keyframe)
            meddle(mapper, keyframe)
            tracker.adopt(mapper.snapshot())
            truth[keyframe.id] = path.pose(row)
    return mapper, truth


def fitted(mapper, truth):
    centres = np.array([truth[number].translation for number in mapper.map.keyframes.ids])
    world_from_local = align(mapper.map.keyframes.centres, centres)
    return world_from_local, np.abs(world_from_local.apply(mapper.map.keyframes.centres) - centres).max()


@pytest.fixture(scope="module")
def walked(film):
    path = room_visit()[::2]
    return mapped(lambda row: film.image(path.pose(row)), path)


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


def test_a_map_that_has_grown_gets_its_size_back(walked):
    local_map = copy.deepcopy(walked[0].map)
    before = copy.deepcopy(local_map.keyframes)
    positions = before.positions(local_map.points)
    local_map.set_frames(before.moved(Similarity(1.3)))
    restore_size(local_map, before)
    assert np.allclose(local_map.keyframes.centres, before.centres, atol=1e-3)
    assert np.allclose(local_map.keyframes.positions(local_map.points), positions, rtol=2e-3, atol=2e-3)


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
    spread_correction(mapper.map, ids[-2], DRIFT, np.array(ids[:3]))
    mapper.absorb(*start)
    assert distance(in_world(mapper, ids[-1]), truth[ids[-1]]) > 0.1
    assert [mapper.absorb(*told) for told in returning] == [False, True]
    assert max(distance(in_world(mapper, number), truth[number]) for number in ids) < 0.03


def test_a_loop_is_closed_and_the_map_stays_bounded(film):
    turn = np.linspace(0, 2.6 * np.pi, 12)
    path = walk(
        [(0.6 * np.cos(angle), -0.6 * np.sin(angle), 1.5, np.degrees(angle), -8) for angle in turn],
        260,
        fps=15,
    )
    worst = []

    def meddle(mapper, keyframe):
        if keyframe.id == 38:  # Nearly round. From here on, everything is off.
            ids = mapper.map.keyframes.ids
            mapper.map.set_frames(mapper.map.keyframes[ids > 16].moved(DRIFT))
        worst.append(len(mapper.map.keyframes))

    mapper, truth = mapped(lambda row: film.image(path.pose(row)), path, meddle)
    assert max(worst) <= SETTINGS.max_keyframes < len(worst)
    hosts = mapper.map.points_in(mapper.map.newest)[1].hosts
    assert (hosts < 20).sum() > 50, "the second lap tracks points of the first"
    assert fitted(mapper, truth)[1] < 0.06


def test_a_rolling_shutter_is_learnt(film):
    path = walk([(0.12 * n - 0.7, -1, 1.5, 10 + 12 * (-1) ** n, -10) for n in range(9)], 140)
    readout_s = 0.03

    def rolled(row):
        """Each row of pixels is turned as far as the camera had turned when it was read."""
        rate = (
            cv2.Rodrigues(path.rotations[max(row - 1, 0)].T @ path.rotations[min(row + 1, 139)])[0].ravel()
            * 15
        )
        pixels = pixel_grid(480, 360)
        ways = lift(CAMERA.rays(pixels))
        ways += np.cross(rate, ways) * readout_s * (pixels[:, 1:] / 360 - 0.5)
        x, y = CAMERA.pixels(ways[:, :2] / ways[:, 2:]).T.reshape(2, 360, 480).astype(np.float32)
        return cv2.remap(film.image(path.pose(row)), x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

    assert mapped(rolled, path)[0].map.optics.readout_s == pytest.approx((0, readout_s), abs=0.006)
