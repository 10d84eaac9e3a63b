import numpy as np
import pytest

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import facing
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import Notes, write_kitti_raw


@pytest.mark.parametrize(("below", "east_m"), [("../..", 0), ("..", 0), (".", 0), ("image_02", -0.1)])
def test_a_drive_gives_calibration_times_gps_and_poses(tmp_path, below, east_m):
    recording = open_recording((write_kitti_raw(tmp_path) / below).resolve(), progress=(said := Notes()))
    *_, last = recording
    assert last.camera == Camera(64, 48, 70, 70, 30, 22) and last.time_s == pytest.approx(
        1317042000.2, abs=1e-6
    )
    assert (last.gps.latitude_deg, last.gps.accuracy_m) == (49.00002, 0.5)
    pose = recording.poses.at(last.time_s)
    assert np.allclose(pose.translation, (east_m, 1 + 2.224, 0), atol=1e-3)
    assert (
        np.allclose(pose.rotation, facing(0, 0, 0), atol=1e-5) and recording.poses_origin.latitude_deg == 49
    )
    assert ("image_02" in said.text) == (below != "image_02")


def test_the_poses_are_ground_truth_and_never_odometry(tmp_path):
    recording = open_recording(write_kitti_raw(tmp_path))
    assert recording.poses and recording.odometry is None
    assert all(frame.attitude is None for frame in recording)


def test_an_unrectified_drive_has_its_lens_and_two_drives_are_not_mixed(tmp_path):
    first, *_ = open_recording(write_kitti_raw(tmp_path, "2011_09_26_drive_0001_extract"))
    assert first.camera == Camera(64, 48, 80, 80, 31, 23, (-0.3, 0.1, 0, 0, 0))
    write_kitti_raw(tmp_path)
    with pytest.raises(InputError, match="several drives"):
        open_recording(tmp_path)


def test_a_lost_picture_leaves_a_blank_line(tmp_path):
    camera = write_kitti_raw(tmp_path) / "image_00"
    (camera / "data/0000000001.png").unlink()
    (camera / "timestamps.txt").write_text("2011-09-26 13:00:00.0\n\n2011-09-26 13:00:00.2\n")
    first, last = open_recording(camera)
    assert last.time_s - first.time_s == pytest.approx(0.2, abs=1e-6)
