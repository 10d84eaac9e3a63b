import json

import cv2
import numpy as np
import pytest

from slam_core.errors import InputError
from slam_core.runtime.progress import SILENT
from slam_io.recordings.scans.format import Batch, FrameEntry
from slam_io.recordings.scans.reading import open_scan
from slam_io.recordings.scans.writing import ScanWriter
from slam_io.recordings.sources import open_recording

RED = cv2.imencode(".jpg", np.full((48, 64, 3), (0, 0, 255), np.uint8))[1].tobytes()
# Version 1, as it is on users' disks. The phone lies on its left side, and looks along WebXR's -z.
HEADER = {"format": "anchorslam-scan", "version": 1, "started_unix_s": 1.7e9, "finished": True}
LINE = (
    '{"frames":[{"time_s":0.5,"width":64,"height":48,"screen_deg":90,'
    '"pinhole":{"fx":50,"fy":51,"cx":31,"cy":23},"pose":[1,2,3,1,0,0,0],'
    '"location":{"latitude_deg":47,"longitude_deg":15,"accuracy_m":8}}],"motion":[[0.4,9.8,0,0,180,0,0]]}\n'
)


@pytest.fixture
def scan(tmp_path):
    (tmp_path / "scan.json").write_text(json.dumps(HEADER))
    (tmp_path / "log.jsonl").write_text(LINE)
    (tmp_path / "frames").mkdir()
    (tmp_path / "frames/000000.jpg").write_bytes(RED)
    return tmp_path


def test_a_scan_is_a_recording_in_our_units_and_axes(scan):
    recording = open_recording(scan)
    (frame,) = recording
    assert (frame.time_s, frame.camera.fy, frame.gps.accuracy_m) == (0.5, 51, 8) and recording.calibrated
    assert frame.colour()[0, 0] == pytest.approx([0, 0, 255], abs=3)
    imu = recording.imu
    up_in_camera = imu.rig.imu_from_camera.rotation.T @ imu.samples.forces[0]
    assert up_in_camera == pytest.approx([0, -9.8, 0]) and imu.samples.rates[0, 0] == pytest.approx(np.pi)
    pose = recording.device_poses.pose(0)
    assert pose.translation == pytest.approx([1, -3, 2]) and pose.rotation[2] == pytest.approx([0, -1, 0])
    assert recording.poses is None


def test_a_log_that_an_editor_has_saved_loses_no_batch(scan):
    (scan / "log.jsonl").write_text("\ufeff\r\n" + LINE.strip())
    assert open_recording(scan).length == 1


@pytest.mark.parametrize(
    ("name", "content", "remedy"),
    [
        ("scan.json", json.dumps(HEADER | {"version": 2}), "upgrade anchorslam"),
        ("log.jsonl", LINE.replace("0.5", "NaN"), "log.jsonl is damaged"),
        ("log.jsonl", "", "has no frames"),
    ],
)
def test_a_newer_or_damaged_scan_is_refused(scan, name, content, remedy):
    (scan / name).write_text(content)
    with pytest.raises(InputError, match=remedy):
        open_recording(scan)


def test_a_scan_is_followed_until_it_is_finished(tmp_path):
    def add(time_s):
        writer.add(Batch(frames=[FrameEntry(time_s=time_s, width=64, height=48)]), [RED])

    writer = ScanWriter.create(tmp_path)
    add(0)
    frames = iter(open_scan(tmp_path, None, 30, SILENT, follow=True))
    assert next(frames).time_s == 0
    add(1)
    assert next(frames).time_s == 1
    add(2)
    writer.finish()
    assert [frame.time_s for frame in frames] == [2]
