import numpy as np
import pytest

from map_builder.parts.joints import bridging_pairs, cut_at_joints
from map_builder.parts.settings import JointSettings
from tests.map_builder.making import VIEWS, ring
from tests.support import SEED


@pytest.mark.parametrize(("spanning", "parts"), [(3, 2), (40, 1)])
def test_a_video_is_cut_where_few_points_span_a_view(spanning, parts):
    """View 30 keeps all its matches to both sides, but few tracks go on through it."""
    model = ring(SEED)
    ends = model.keypoints.views_of(model.links)
    arriving = model.links[ends[:, 1] == 30, 1]
    through = (ends[:, 0] == 30) & np.isin(model.links[:, 0], arriving)
    dropped = (ends[:, 0] < 30) & (ends[:, 1] > 30)
    dropped[np.flatnonzero(through)[spanning::2]] = True
    dropped |= np.isin(model.links[:, 1], model.links[np.flatnonzero(through)[spanning + 1 :: 2], 0])
    model.links = model.links[~dropped]
    model.link()
    assert (29, 31) in bridging_pairs(model, range(VIEWS), JointSettings())
    assert cut_at_joints(model, [range(VIEWS)], JointSettings()) == (parts == 2)
    assert len(set(model.parts)) == parts and len(set(model.parts[:31])) == len(set(model.parts[31:])) == 1
