from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from slam_client.engines.interface import Attachment
from slam_client.engines.slam import history as module
from slam_client.engines.slam.history import History
from slam_client.engines.slam.settings import SlamEngineSettings
from slam_client.sparse_map import KeyframePoses, LocalMapState, Measurements, Points, Snapshot
from slam_core.geometry.transforms import Rigid, Similarity

NONE = KeyframePoses.none()


def at(x, scale=1.0):
    return Similarity(scale, translation=np.array([x, 0.0, 0.0]))


def snapshot(keyframes, world_from_local=None):
    """`keyframes` maps ids to a local map and a frame."""
    poses = KeyframePoses.join([KeyframePoses.one(number, *place) for number, place in keyframes.items()])
    states = {local_map: LocalMapState(True, world_from_local) for local_map, _ in keyframes.values()}
    return Snapshot(poses, Points.none(), states)


def history_of(*snapshots):
    history = History(SlamEngineSettings(resolved_frames=3))
    for each in snapshots:
        history.follow(each)
    return history


def x_of(attachment, placed_x):
    return attachment.local_from_placed.apply(np.array([placed_x, 0, 0.0]))[0]


def test_an_attachment_follows_a_merge_and_the_culling_of_its_keyframe():
    history = history_of(
        snapshot({0: (0, at(0)), 5: (5, at(0)), 6: (5, at(1))}),
        snapshot({0: (0, at(0)), 5: (0, at(10, 2)), 6: (0, at(12, 2))}),
        snapshot({0: (0, at(0)), 5: (0, at(10, 2))}),
        snapshot({0: (0, at(0)), 5: (0, at(20, 2))}, world := at(100)),
    )
    moved = history.relocate(Attachment(6, at(1), 5), NONE)
    assert (moved.keyframe_id, moved.local_map, moved.world_from_local) == (5, 0, world)
    assert x_of(moved, 3) == x_of(history.relocate(moved, NONE), 3) == pytest.approx(26)


def test_an_attachment_crosses_a_restart_even_before_the_mapper_has_the_new_keyframe():
    history = history_of(snapshot({0: (0, at(0))}))
    history.link_restart(0, 1, old_from_keyframe=at(1, 2))
    early = history.relocate(Attachment(0, at(0), 0), KeyframePoses.one(1, 1, at(0)))
    history.follow(snapshot({1: (1, at(0))}))
    late = history.relocate(Attachment(0, at(0), 0), NONE)
    assert (early.local_map, late.local_map) == (1, 1)
    assert x_of(early, 5) == x_of(late, 5) == pytest.approx(2)


def test_a_long_run_forgets_old_keyframes_in_memory_and_still_replays_every_frame(monkeypatch):
    monkeypatch.setattr(module, "_REMEMBERED", 10)
    history = history_of()
    seen = Measurements.none()
    for number in range(1, 251):
        step = SimpleNamespace(keyframe_id=number, keyframe_from_camera=Rigid(), seen=seen)
        history.add(float(number), step)
        history.follow(snapshot({number - 1: (0, at(number - 1)), number: (0, at(number))}))
    assert history.relocate(forgotten := Attachment(5, at(5), 0), NONE) is forgotten
    poses = history.replay(snapshot({249: (0, at(1249)), 250: (0, at(1250))}))
    assert [pose.local_from_camera.translation[0] for pose in poses] == list(range(1001, 1251))


def test_frames_follow_a_loop_through_keyframes_that_were_culled_long_before():
    history = history_of()
    for number in range(1, 7):
        step = SimpleNamespace(keyframe_id=number, keyframe_from_camera=Rigid(), seen=Measurements.none())
        history.add(float(number), step)
        history.follow(snapshot({number - 1: (0, at(number - 1)), number: (0, at(number))}))
    retired = snapshot({number: (0, at(2 * number)) for number in (2, 3, 4)}).keyframes
    final = snapshot({5: (0, at(10)), 6: (0, at(12))})
    history.follow(replace(final, retired=retired))
    assert [pose.local_from_camera.translation[0] for pose in history.replay(final)] == [3, 4, 6, 8, 10, 12]
