from map_builder.parts.loops import allowed_by_motion
from map_builder.parts.rigidity import PoseErrors
from map_builder.parts.settings import DriftSettings
from tests.map_builder.making import end_to_start, ring


def test_a_loop_within_the_drift_is_allowed_and_the_floor_below_is_not():
    (model := ring(0)).adjust(model.placed, 6)
    matches = [end_to_start(), end_to_start((0.3, 0.2, 0)), end_to_start((0, 0, -3))]
    assert allowed_by_motion(model, PoseErrors.of(model, seed=0), matches, DriftSettings()) == [
        True,
        True,
        False,
    ]
