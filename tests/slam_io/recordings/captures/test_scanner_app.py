import numpy as np
import pytest

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import Notes, put, scanner_app_frame, write_files
from tests.support import random_pose

POSES = [random_pose(np.random.default_rng(n)) for n in range(5)]


@pytest.fixture
def export(tmp_path):
    """Every other frame has a photo, and two of the others a GPS fix."""
    folder = tmp_path / "scan"
    put(folder, "frame_00000.jpg", "frame_00002.jpg", "frame_00004.jpg", "conf_00000.png", "thumb_00000.jpg")
    frames = [scanner_app_frame(pose, 500 + n, 70 + n) for n, pose in enumerate(POSES)]
    for n in (1, 3):
        frames[n] |= {"hasGPS": True, "latitude": 40 + n / 1000, "longitude": 9, "altitude": 5}
        frames[n] |= {"horizontalAccuracy": 8, "gpsTime": 1.7e9 + n}
    return write_files(folder, {f"frame_{n:05d}.json": frame for n, frame in enumerate(frames)})


@pytest.mark.parametrize("inside_another", [False, True])
def test_photos_get_their_own_pose_intrinsics_time_and_fix(export, inside_another):
    recording = open_recording(export.parent if inside_another else export)
    frames = list(recording)
    assert [(frame.name, frame.time_s) for frame in frames] == [
        (f"frame_0000{n}.jpg", 500 + n) for n in (0, 2, 4)
    ]
    assert frames[1].camera == Camera(64, 48, 72, 71, 30, 22) and recording.calibrated
    assert np.allclose(recording.odometry.at(502).matrix, POSES[2].matrix)
    assert recording.poses_metric and recording.poses_up.tolist() == [0, 1, 0]
    assert frames[1].gps.latitude_deg == pytest.approx(40.002) and recording.start.utc_s == 1.7e9


def test_a_photo_without_a_pose_is_counted_and_a_broken_pose_is_named(export):
    (export / "frame_00002.json").unlink()
    assert open_recording(export, progress=(said := Notes())).length == 2 and "skipped 1 of 3" in said.text
    write_files(export, {"frame_00002.json": {"time": 502}})
    with pytest.raises(InputError, match=r"frame_00002\.json has no 'intrinsics'"):
        open_recording(export)
