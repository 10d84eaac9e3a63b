from dataclasses import replace

import numpy as np
import pytest

from map_builder.placing.map_alignment import RebuildSettings, ViewTie, verify_ties
from slam_core.geometry.transforms import Similarity, rotation_exp
from slam_core.maps.reconstruction import View
from slam_lab.scenes.filming import standing
from tests.support import CAMERA

OLD_FROM_NEW = Similarity(2.5, rotation_exp(np.array([0.3, -1.0, 0.5])), np.array([4.0, -2.0, 1.0]))
VIEWS = [View(str(number), number, CAMERA, standing((2 * number, 0, 0), 0)) for number in range(10)]
"""On a straight line, where the views' positions alone would leave a rotation open."""
OLD_VIEWS = [replace(view, world_from_camera=OLD_FROM_NEW.move(view.world_from_camera)) for view in VIEWS]


def tie(view, error=None):
    points = view.world_from_camera.apply(np.array([[-1.0, 0, 2], [1, 0, 2], [0, 1, 2]]))
    return ViewTie(view.name, points, 2.0, OLD_FROM_NEW @ (error or Similarity()), distinctive_matches=50)


def verdict(ties, old_views=OLD_VIEWS):
    return verify_ties(ties, VIEWS, old_views, RebuildSettings())


def test_false_fixes_are_named_and_do_not_bend_the_fit():
    found = verdict(
        [*map(tie, VIEWS[:8]), *(tie(view, Similarity(translation=np.ones(3))) for view in VIEWS[8:])]
    )
    assert np.allclose(found.old_from_new.apply(np.eye(3)), OLD_FROM_NEW.apply(np.eye(3)))
    assert [each.name for each in found.disagreeing] == ["8", "9"]


def test_two_fixes_are_too_few():
    assert verdict(list(map(tie, VIEWS[:2])), OLD_VIEWS[:2]) == "only 2 of 10 new views localize in it"


@pytest.mark.parametrize("error", [Similarity(1.3), Similarity(translation=np.array([0, 1.0, 0]))])
def test_a_map_that_breaks_in_the_middle_is_refused(error):
    assert "agree on one alignment" in verdict([*map(tie, VIEWS[:5]), *(tie(v, error) for v in VIEWS[5:])])


def test_a_few_fixes_suffice_for_a_small_overlap_but_not_where_all_views_should_localize():
    ties = list(map(tie, VIEWS[:4]))
    assert len(verdict(ties, OLD_VIEWS[:4]).agreeing) == 4
    assert "look-alike: only 4 of the 10" in verdict(ties)


def test_the_same_layout_with_other_surfaces_is_refused():
    assert "surfaces look different" in verdict([replace(tie(view), distinctive_matches=3) for view in VIEWS])
