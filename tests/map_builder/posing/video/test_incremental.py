import numpy as np

from map_builder.posing.video.incremental import IncrementalMapper
from map_builder.posing.video.settings import IncrementalSettings
from map_builder.structure.model import UNPLACED
from slam_core.estimation.alignment import align
from tests.map_builder.making import TRUE_CENTRES, ring


def test_a_walk_with_a_cut_gives_two_accurate_parts():
    model = ring(0)
    views = model.keypoints.views_of(model.links)
    model.links = model.links[(views < 10).all(axis=1) | ((views >= 10) & (views < 20)).all(axis=1)]
    model.parts[:] = UNPLACED
    model.link()
    placed = IncrementalMapper(model, IncrementalSettings(), seed=0).reconstruct(np.arange(20))
    assert sorted(placed) == list(range(20)) and model.parts[0] != model.parts[10]
    for views in np.arange(20).reshape(2, 10):
        own = model.centres[views]
        assert np.abs(align(own, TRUE_CENTRES[views]).apply(own) - TRUE_CENTRES[views]).max() < 0.02
