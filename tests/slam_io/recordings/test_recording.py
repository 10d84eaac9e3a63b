import pytest

from slam_io.recordings.recording import in_time_order
from tests.slam_io.making import Notes


@pytest.mark.parametrize(
    ("stamps_s", "times_s"),
    [
        ([1, 1, 2, 2], [1, 1.5, 2, 2.5]),
        ([7, 7.5, 0, 0.5], [7, 7.5, 8, 8.5]),
        ([1, 2, 1.5, 2.5], [1, 2, 2.5]),
        ([1, 1.1, 9], [1, 1.1, 9]),
    ],
    ids=["coarse", "restarted", "late", "sound"],
)
def test_a_streams_times_always_increase(stamps_s, times_s):
    timed = in_time_order(((stamp_s, None) for stamp_s in stamps_s), 0.5, "a.bag", said := Notes())
    assert [time_s for time_s, _ in timed] == times_s and bool(said.notes) == (stamps_s != times_s)
