import numpy as np

from map_builder.parts.continuity import CameraPath, ContinuitySettings


def flagged(steps, depths):
    """The steps of a straight walk that are jumps, and those that are scale breaks."""
    centres = np.outer(np.cumsum([0, *steps]), (1, 0, 0))
    path = CameraPath(np.arange(len(centres)), centres, np.broadcast_to(depths, len(centres)))
    return [np.flatnonzero(test(ContinuitySettings())).tolist() for test in (path.jumps, path.scale_breaks)]


def test_a_fast_step_is_a_jump_unless_it_is_short_beside_the_depth():
    steps = [1] * 10 + [6] + [1] * 10
    assert flagged(steps, 10.0) == [[10], []]
    assert flagged(steps, 100.0) == [[], []]


def test_the_scale_breaks_only_where_speed_and_depth_change_together():
    steps = [1] * 15 + [4] * 15
    assert 15 in flagged(steps, [10.0] * 15 + [40.0] * 16)[1]
    assert flagged(steps, 10.0)[1] == flagged([1] * 30, [10.0] * 15 + [40.0] * 16)[1] == []
