import numpy as np
import pytest

from slam_client.mapping.loops.recognition import is_same_correction
from slam_core.geometry.transforms import Rigid


@pytest.mark.parametrize(
    ("first", "second", "confirmed"),
    [(0.25, 0.3, True), (0.2, 0.3, False), (0.05, 0.06, True), (0.006, 0.067, False)],
    ids=["close", "apart", "small and close", "the first found no drift"],
)
def test_when_two_weak_loops_confirm_each_other(first, second, confirmed):
    poses = (Rigid(translation=np.array([2 * share, 0, 0])) for share in (0.0, first, second))
    assert is_same_correction(*poses, depth=2.0, tolerance=0.08) is confirmed
