import numpy as np
import pytest

from slam_client.tracking.frame_tracker import Tracks, is_plausible, within_gate, without_stale
from slam_client.tracking.settings import DEFAULT_TRACKING


@pytest.mark.parametrize(
    ("matched", "followed", "before", "after_gap", "plausible"),
    [
        (10, 20, 400, False, True),
        (10, 19, 400, False, False),
        (16, 0, 50, False, True),
        (119, 200, 400, True, False),
        (120, 0, 400, True, True),
    ],
)
def test_more_tracks_must_survive_a_gap_than_a_step(matched, followed, before, after_gap, plausible):
    misses = np.repeat([0, 1], [matched, followed])
    assert is_plausible(misses, before, after_gap, DEFAULT_TRACKING) is plausible


def test_a_track_that_keeps_missing_ends_unless_the_whole_frame_is_blurred():
    def survivors(*misses):
        pixels, ones = np.zeros((4, 2)), np.ones(4)
        return without_stale(Tracks(np.arange(4), pixels, pixels, ones, ones, np.array(misses)), 3)

    assert survivors(0, 0, 2, 3).rows.tolist() == [0, 1, 2]
    assert survivors(0, 1, 3, 3).misses.tolist() == [0, 1, 2, 2]


@pytest.mark.parametrize(("median_px", "widened_px"), [(0.2, 3.0), (1.5, 6.0), (2.8, 9.0)])
def test_the_gate_widens_with_the_median_error_up_to_threefold(median_px, widened_px):
    errors_px = np.array([median_px] * 5 + [widened_px - 0.1, widened_px + 0.1])
    assert within_gate(errors_px, 3.0).tolist() == [True] * 6 + [False]
