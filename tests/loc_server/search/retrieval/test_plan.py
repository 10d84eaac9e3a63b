from loc_server.search.retrieval.plan import PosePrior, slices_by_prior, slices_by_retrieval
from slam_core.maps.manifest import WorldFrame
from slam_core.wire.messages import CoarsePosition, Prior
from slam_lab.scenes.filming import standing
from tests.loc_server.search.synthetic import at, atlas_of, landmarks

ATLAS = atlas_of(*[landmarks(5)] * 4)


def test_a_prior_names_the_slices_of_the_two_nearest_cells_and_then_those_cells():
    prior = PosePrior(at(110).translation, 150.0, 0.0, None)
    assert slices_by_prior(ATLAS, prior) == [(1, 0), (2, 0), (1, None), (2, None)]


def test_without_a_position_only_a_map_of_one_cell_has_a_cell_to_start_with():
    prior = PosePrior(None, 0.0, None, None)
    assert slices_by_prior(ATLAS, prior) == []
    assert slices_by_prior(atlas_of(landmarks(5)), prior) == [(0, None)]


def test_the_place_filters_slice_comes_before_the_cells_of_retrieved_views():
    views = [at(x).translation for x in (300, 290, 0, 200)]
    hint = CoarsePosition(at(100).translation, 5.0, 0.0)
    assert slices_by_retrieval(ATLAS, hint, views, 2) == [(1, 0), (3, None), (0, None)]


def test_a_sessions_pose_replaces_the_sensors_and_has_no_heading_when_it_looks_down():
    frame = WorldFrame(metric=True, up=(0, 0, 1))
    sensors = Prior(at(100).translation, 5.0, 200.0)
    level, steep = (PosePrior.of(sensors, standing([1, 2, 3], 90, pitch), frame) for pitch in (0, -60))
    assert (level.position.tolist(), round(level.heading_deg), steep.heading_deg) == ([1, 2, 3], 90, None)
