import cv2
import numpy as np
import pytest

from map_builder.scans.reading import read_scans
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import numbered, write_video


@pytest.mark.parametrize("first_pts", [0, -1])
def test_each_picture_of_a_stray_scan_gets_its_own_row(tmp_path, first_pts):
    write_video(tmp_path / "rgb.mp4", numbered(5), rate=60, first_pts=first_pts)
    (tmp_path / "odometry.csv").write_text(
        "timestamp, frame, x, y, z, qx, qy, qz, qw, fx, fy, cx, cy, "
        "distortion_center_x, distortion_center_y\n"
        + "".join(
            f"{500 + n / 10}, {n:06d}, {n}, 0, 0, 0, 0, 0, 1, {90 + n}, 90, 48, 32, , \n" for n in range(5)
        )
    )
    recording = open_recording(tmp_path)
    assert recording.is_video and recording.calibrated and recording.poses_metric
    assert [
        (round(frame.grey().mean() / 20), frame.camera.fx, recording.poses.at(frame.time_s).translation[0])
        for frame in recording
    ] == [(n, 90 + n, pytest.approx(n)) for n in range(5)]


def test_a_stray_scans_depth_images_are_found(tmp_path):
    write_video(tmp_path / "rgb.mp4", numbered(3), rate=60, first_pts=-1)
    rows = "".join(f"{500 + n / 60}, {n:06d}, 0, 0, 0, 0, 0, 0, 1\n" for n in range(3))
    (tmp_path / "odometry.csv").write_text("timestamp, frame, x, y, z, qx, qy, qz, qw\n" + rows)
    (tmp_path / "camera_matrix.csv").write_text("90, 0, 48\n0, 90, 32\n0, 0, 1")
    (tmp_path / "depth").mkdir()
    for n in (0, 2):
        cv2.imwrite(str(tmp_path / f"depth/{n:06d}.png"), np.full((32, 48), 1000 + n, np.uint16))
    for path in (tmp_path, tmp_path / "depth"):
        scans = read_scans(path, None, open_recording(tmp_path)).scans
        assert [(scan.frame, scan.points[0, 2]) for scan in scans] == [
            ("frame000000", 1),
            ("frame000002", 1.002),
        ]


def test_a_stray_scan_may_have_no_poses(tmp_path):
    write_video(tmp_path / "rgb.mp4", numbered(3), rate=60, first_pts=-1)
    rows = "".join(f"{500 + n}, {n:06d}, {'nan, ' * 7}90, 90, 48, 32\n" for n in range(3))
    (tmp_path / "odometry.csv").write_text(
        "timestamp, frame, x, y, z, qx, qy, qz, qw, fx, fy, cx, cy\n" + rows
    )
    recording = open_recording(tmp_path)
    assert recording.poses is None and [frame.time_s for frame in recording] == [500, 501, 502]
