import numpy as np

from map_builder.checking.path import check_path
from map_builder.checking.settings import CheckSettings
from map_builder.checking.stretches import Timeline
from slam_core.features.sift import SIFT
from slam_core.geometry.transforms import Rigid
from slam_core.maps.reconstruction import Observations, Reconstruction, View
from tests.support import CAMERA


def findings(steps, points, sees):
    """Of a straight walk, with a table of which point each view sees."""
    places = np.outer(np.cumsum([0, *steps]), (1, 0, 0))
    views = [View(str(n), n, CAMERA, Rigid(translation=place)) for n, place in enumerate(places)]
    count = sees.sum()
    seen = Observations(*np.nonzero(sees), np.zeros((count, 2)), np.zeros(count), np.zeros((count, 128)))
    reconstruction = Reconstruction(views, points, np.zeros_like(points), seen, SIFT)
    found = check_path(reconstruction, Timeline.of_stored(views), [{v.name for v in views}], CheckSettings())
    return [(finding.kind, finding.first, finding.last) for finding in found]


def test_a_jump_and_a_run_of_weak_views_are_named():
    sees = np.ones((200, 21), bool)
    sees[99:, 3:6] = False
    found = findings([0.1] * 10 + [1] + [0.1] * 9, np.tile([0, 0, 5.0], (200, 1)), sees)
    assert found == [("jump", "10", "11"), ("few points", "3", "5")]


def test_a_change_of_speed_and_depth_is_a_scale_break_unless_points_span_it():
    points = np.repeat([[0, 0, 10.0], [0, 0, 40.0]], 200, axis=0)
    sees = (np.arange(400) < 200)[:, None] == (np.arange(31) < 15)
    steps = [0.01] * 15 + [0.04] * 15
    assert [kind for kind, *_ in findings(steps, points, sees)] == ["scale break"]
    sees[:30] = True
    assert findings(steps, points, sees) == []
