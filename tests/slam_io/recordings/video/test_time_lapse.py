import pytest

from slam_io.recordings.video.metadata import time_lapse_factor


@pytest.mark.parametrize(
    ("tag", "factor"),
    [("10.000000", 3), ("0.5", 60), ("30", 1), ("24", 1), ("120", 1), ("0", 1), ("nan", 1), ("", 1)],
)
def test_only_a_much_lower_capture_rate_makes_a_time_lapse(tag, factor):
    assert time_lapse_factor({"com.android.capture.fps": tag}, 30.0) == factor
