import numpy as np
import pytest

from map_builder.checking.held_out import compare_fix
from map_builder.checking.settings import CheckSettings
from slam_core.geometry.transforms import Rigid, rotation_exp
from slam_core.maps.reconstruction import View
from slam_core.wire.messages import Fix
from tests.support import CAMERA


@pytest.mark.parametrize(
    ("off_m", "off_deg", "outcome"),
    [
        (0.39, 7, "agrees"),
        (0.41, 0, "misplaced"),
        (0, 9, "misplaced"),
        (1.39, 0, "misplaced"),
        (1.41, 0, "look-alike"),
    ],
)
def test_a_fix_is_judged_against_the_pose_between_its_neighbours(off_m, off_deg, outcome):
    """A step of 0.1 m, a depth of 2 m and a sigma of 0.01 m allow 0.4 m."""
    before, after = (View("", t, CAMERA, Rigid(translation=np.array([0.1 * t, 0, 0]))) for t in (0, 1))
    pose = Rigid(rotation_exp(np.radians([off_deg, 0, 0])), np.array([0.05, off_m, 0]))
    assert compare_fix(Fix(pose, 100, 0.01, 0.1), 0.5, before, after, 2.0, CheckSettings()) == outcome
