from dataclasses import replace

import numpy as np
import pytest

from map_builder.parts import loops
from map_builder.parts.loops import allowed_by_motion
from map_builder.parts.pose_graph import close_loops
from map_builder.parts.rigidity import PoseErrors
from map_builder.parts.settings import DriftSettings, PartSettings
from tests.map_builder.making import TRUE_CENTRES, end_to_start, ring
from tests.support import SEED


def test_a_loop_within_the_drift_is_allowed_and_the_floor_below_is_not():
    (model := ring(0)).adjust(model.placed, 6)
    matches = [end_to_start(), end_to_start((0.3, 0.2, 0)), end_to_start((0, 0, -3))]
    assert allowed_by_motion(model, PoseErrors.of(model, seed=0), matches, DriftSettings()) == [
        True,
        True,
        False,
    ]


@pytest.mark.parametrize(("zoom", "shift", "closes"), [(0.04, (0, 0, 0), True), (0.0, (0, 0, 3), False)])
def test_a_strong_rejected_loop_is_solved_both_ways(monkeypatch, zoom, shift, closes):
    """A wrong calibration keeps a true loop open. The floor below stays a look-alike, and is named."""
    model = ring(SEED, zoom=zoom)
    model.adjust(model.placed, 20, with_outliers=True)
    model.link()
    match = end_to_start(shift)
    scale = np.linalg.norm(model.centres[1] - model.centres[0]) / np.linalg.norm(
        TRUE_CENTRES[1] - TRUE_CENTRES[0]
    )
    relative = replace(match.first_from_second, translation=scale * match.first_from_second.translation)
    matches = [
        replace(match, first_from_second=relative, links=np.arange(60).reshape(30, 2)) for _ in range(2)
    ]
    monkeypatch.setattr(loops, "match_places", lambda _, pairs, *__: matches if pairs else [])

    def fuse(model, matches):
        close_loops(model, matches)
        model.link()
        if closes:  # With no real links, only a path that wants the loop stays closed when adjusted.
            model.adjust(model.placed, 15, free_lenses=True, with_outliers=True)

    found = loops.Loops()
    found.close(model, [match.pair], fuse, PartSettings(), SEED)
    assert (len(found.closed), found.open) == ((2, []) if closes else (0, [("0", "59")]))
    assert model.lenses.parameters[0, 0] == pytest.approx(zoom, abs=0.005)
