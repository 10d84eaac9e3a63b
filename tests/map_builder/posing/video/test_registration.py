import numpy as np

from map_builder.posing.video.registration import register_again
from map_builder.posing.video.settings import IncrementalSettings
from tests.map_builder.making import TRUE_CENTRES, ring
from tests.support import SEED


def test_a_misplaced_view_is_moved_and_a_right_one_stays():
    model = ring(SEED)
    model.centres[20] += 3 * (TRUE_CENTRES[21] - TRUE_CENTRES[19])
    model.triangulate(np.arange(len(model.points)))
    for view in (20, 40):
        register_again(model, view, IncrementalSettings(), SEED)
    assert np.linalg.norm(model.centres[20] - TRUE_CENTRES[20]) < 0.02
    assert (model.centres[40] == TRUE_CENTRES[40]).all()
