"""Folders of photos, and the captures of scanning apps, which bring their own poses."""

import json
import os
import unicodedata

import cv2
import numpy as np
import PIL.Image
import pytest

from map_builder.scans.reading import read_scans
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_io.recordings.one_camera import with_one_camera
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import Bag, Notes, gradient, numbered, put, write_video
from tests.support import random_pose


def test_subfolders_are_read_but_not_what_was_derived_from_the_photos(tmp_path):
    photos = ["1.jpg", "day2/1.jpg", "day10/deep/1.jpg", "images/2.jpg"]
    put(
        tmp_path, *photos, "1.depth.png", "Masks/1.png", "day2/thumbnails/1.jpg", "images_4/2.jpg", ".a/1.jpg"
    )
    put(tmp_path, "range/1.png", dtype=np.uint16)
    (tmp_path / "day2/loop").symlink_to(tmp_path)
    recording = open_recording(tmp_path, progress=(said := Notes()))
    assert [frame.name for frame in recording] == photos and not recording.is_video
    assert all(
        name in said.text for name in ("1.depth.png", "Masks", "thumbnails", "images_4", "range", "day2")
    )


@pytest.mark.parametrize("cameras", [("left", "right"), ("mav0/cam0/data", "mav0/cam1/data")])
def test_a_rigs_second_camera_is_left_out_by_name(tmp_path, cameras):
    put(tmp_path, *(f"{camera}/17000000{n}0.png" for camera in cameras for n in range(3)))
    recording = open_recording(tmp_path, progress=(said := Notes()))
    assert recording.is_video and recording.length == 3 and cameras[1] in said.text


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


def transforms(folder, poses, **more):
    frames = [
        {
            "file_path": f"./images/{n}",
            "transform_matrix": (pose.matrix * (1, -1, -1, 1)).tolist(),
            "fl_x": 70 + n,
        }
        for n, pose in enumerate(poses)
    ]
    content = {"w": 64, "h": 48, "fl_y": 71, "cx": 30.5, "cy": 22.5, "frames": frames} | more
    (folder / "transforms.json").write_text(json.dumps(content))
    return folder


def test_transforms_json_gives_poses_and_intrinsics(tmp_path):
    poses = [random_pose(np.random.default_rng(n)) for n in range(2)]
    put(tmp_path, "images/0.png")
    (exif := PIL.Image.Exif())[0x0112] = 6
    PIL.Image.new("L", (64, 48)).save(tmp_path / "images/1.jpg", exif=exif)
    recording = open_recording(transforms(tmp_path, poses))
    plain, turned = recording
    assert plain.camera == Camera(64, 48, 70, 71, 30, 22) and recording.poses_metric
    assert np.allclose(recording.poses.at(plain.time_s).matrix, poses[0].matrix)
    # The stored picture's corner (0, 0) is the upright one's top right, and must see the same ray.
    ray = recording.poses.pose(1).rotation @ np.append(turned.camera.rays(np.array([[47.0, 0]])), 1)
    assert np.allclose(ray, poses[1].rotation @ (-30 / 71, -22 / 71, 1))
    assert not open_recording(transforms(tmp_path, poses, applied_transform=[])).poses_metric
    with pytest.raises(InputError, match="EQUIRECTANGULAR"):
        open_recording(transforms(tmp_path, poses, camera_model="EQUIRECTANGULAR"))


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


def test_a_session_gets_frames_of_changing_focal_length_through_one_camera(tmp_path):
    (tmp_path / "images").mkdir()
    for n in range(4):  # One point of the scene, a third of a focal length right of the axis.
        spot = np.exp(-((np.arange(64) - 30 - (70 + n) / 3) ** 2) / 8) * np.ones((48, 1))
        cv2.imwrite(str(tmp_path / f"images/{n}.png"), (255 * spot).astype(np.uint8))
    frames = list(with_one_camera(open_recording(transforms(tmp_path, [Rigid()] * 4))))
    assert {frame.camera.fx for frame in frames} == {70}
    assert np.average(np.arange(64), weights=frames[3].grey()[20]) == pytest.approx(30 + 70 / 3, abs=0.1)


@pytest.mark.parametrize("name", ["a b, c.png", "#1 100%.png", "cafe\u0301\xa0.png"])
def test_a_list_may_name_any_file(tmp_path, name):
    put(tmp_path, f"rgb/{name}", "rgb/z.png")
    listed = unicodedata.normalize("NFC", name)
    (tmp_path / "rgb.txt").write_text(f"# time file\n0.5 rgb\\{listed}\n1.5 rgb/z.png\n")
    assert [(frame.name, frame.time_s) for frame in open_recording(tmp_path)] == [
        (f"rgb/{name}", 0.5),
        ("rgb/z.png", 1.5),
    ]


@pytest.mark.parametrize("name", ["a:b%03d?#.MP4", os.fsdecode(b"caf\xe9.bag.active"), "a?b#c%41.BAG"])
def test_a_source_may_have_any_name(tmp_path, name):
    if name.endswith("MP4"):
        made = write_video(tmp_path / "a.mp4", numbered(1), tags={"title": "cafX"})
        made.write_bytes(made.read_bytes().replace(b"cafX", b"caf\xe9"))
    else:
        made = Bag().image("/image", gradient(), "bgr8").write(tmp_path / "a.bag")
    assert len(list(open_recording(str(made.rename(tmp_path / name))))) == 1


def test_names_that_are_not_utf_8_can_be_stored(tmp_path):
    PIL.Image.new("L", (64, 48)).save(tmp_path / os.fsdecode(b"caf\xe9.png"))
    assert [frame.name for frame in open_recording(tmp_path)] == ["caf\\xe9.png"]


def test_a_stray_scan_may_have_no_poses(tmp_path):
    write_video(tmp_path / "rgb.mp4", numbered(3), rate=60, first_pts=-1)
    rows = "".join(f"{500 + n}, {n:06d}, {'nan, ' * 7}90, 90, 48, 32\n" for n in range(3))
    (tmp_path / "odometry.csv").write_text(
        "timestamp, frame, x, y, z, qx, qy, qz, qw, fx, fy, cx, cy\n" + rows
    )
    recording = open_recording(tmp_path)
    assert recording.poses is None and [frame.time_s for frame in recording] == [500, 501, 502]
