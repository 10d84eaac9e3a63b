import numpy as np
import pytest

from slam_io.recordings.sources import open_recording
from tests.slam_io.making import Bag, Notes, gradient


def test_the_camera_and_the_gps_are_chosen_and_the_other_topics_named(tmp_path):
    bag = Bag().image("/a/mask", gradient(), "bgr8").image("/b/image", gradient(), "bgr8", time_s=2.0)
    for time_s, status, latitude in ((1.0, 0, 48.0), (2.0, -1, 10.0), (3.0, 0, 48.2)):
        state = bag.store.types["sensor_msgs/msg/NavSatStatus"](status, 1)
        bag.add("/fix", time_s, "NavSatFix", state, latitude, 11.0, 500.0, 4 * np.eye(3).ravel(), 2)
    (frame,) = recording = open_recording(bag.write(tmp_path / "a.bag"), progress=(said := Notes()))
    assert "using the topic /b/image, and not /a/mask" in said.text and recording.heights == "ellipsoid"
    assert (frame.gps.latitude_deg, frame.gps.accuracy_m) == pytest.approx((48.1, 2))
