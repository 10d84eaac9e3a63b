import numpy as np
import pytest

from loc_server.dead_reckoning import LastFix
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import KeyframeRequest


def at(x):
    return Rigid(translation=np.array([x, 0.0, 0.0]))


def moved_by(step, metric=False):
    return KeyframeRequest(1, 1, 0, None, {0: at(0), 1: at(step)}, metric=metric)


LAST = LastFix(0, at(10), depth=4.0)


def test_each_likely_scale_gives_a_guess_unless_the_step_is_too_short_to_tell_them_apart():
    def steps(request):
        return [pose.translation[0] - 10 for pose in LAST.guesses(request)]

    assert steps(moved_by(1.0)) == pytest.approx([4, 3.2, 5, 4 / 1.55, 4 / 0.65])
    assert steps(moved_by(1.0, metric=True))[:2] == pytest.approx([1, 4])
    assert steps(moved_by(0.01)) == pytest.approx([0.04])


def test_two_fixes_give_the_scale_if_the_camera_moved():
    assert LAST.scale_to(moved_by(0.5), at(11.5)) == 3
    assert LAST.scale_to(moved_by(0.0), at(11.5)) is None
