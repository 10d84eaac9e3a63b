import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest

from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import Notes, gradient, put, record3d_metadata, unlike, write_files
from tests.support import random_pose

POSES = [random_pose(np.random.default_rng(n)) for n in range(2)]


def test_an_r3d_archive_is_read_in_place(tmp_path):
    newer = {"frameTimestamps": [0, 0.4], "perFrameIntrinsicCoeffs": [[70, 71, 30, 22], [72, 73, 31, 23]]}
    photo = cv2.imencode(".jpg", gradient())[1].tobytes()
    files = {"metadata": record3d_metadata(POSES) | newer, "rgbd/0.jpg": photo, "rgbd/1.jpg": photo}
    archive = Path(shutil.make_archive(tmp_path / "a", "zip", write_files(tmp_path / "a", files)))
    _, second = recording = open_recording(archive.rename(tmp_path / "a.r3d"))
    assert (second.name, second.time_s, second.camera) == ("rgbd/1.jpg", 0.4, Camera(64, 48, 72, 73, 31, 23))
    assert unlike(second.colour(), gradient()) < 3
    assert np.allclose(recording.poses.at(0.4).matrix, POSES[1].matrix)


@pytest.mark.parametrize(("metadata", "photos"), [("metadata", "rgbd"), ("metadata.json", "rgb")])
def test_an_older_folder_has_one_camera_and_a_frame_rate(tmp_path, metadata, photos):
    put(tmp_path, f"{photos}/0.jpg", f"{photos}/1.jpg")
    _, second = recording = open_recording(write_files(tmp_path, {metadata: record3d_metadata(POSES)}))
    assert (second.time_s, second.camera) == (0.05, Camera(64, 48, 70, 71, 30, 22))
    assert np.allclose(recording.poses.at(0.05).matrix, POSES[1].matrix)


@pytest.mark.parametrize("poses", [[], [Rigid()] * 2])
def test_poses_that_were_not_tracked_are_not_used(tmp_path, poses):
    put(tmp_path, "rgbd/0.jpg", "rgbd/1.jpg")
    recording = open_recording(
        write_files(tmp_path, {"metadata": record3d_metadata(poses)}), progress=(said := Notes())
    )
    assert recording.poses is None and recording.length == 2 and "same pose" in said.text
