import numpy as np
import pytest

from slam_core.geometry.camera import Camera
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import polycam_camera, put, write_files
from tests.support import random_pose


@pytest.mark.parametrize("kinds", [[""], ["", "corrected_"]])
def test_the_corrected_photos_and_poses_are_used_if_there_are_any(tmp_path, kinds):
    put(tmp_path, "thumbnail.jpg", "keyframes/depth/9500000.png", "keyframes/confidence/9500000.png")
    for number, kind in enumerate(kinds):
        pose = random_pose(np.random.default_rng(number))
        for stamp in (9_500_000, 10_000_000):
            put(tmp_path, f"keyframes/{kind}images/{stamp}.jpg")
            write_files(
                tmp_path, {f"keyframes/{kind}cameras/{stamp}.json": polycam_camera(pose, 70 + number)}
            )
    first, second = recording = open_recording(tmp_path)
    assert first.name == f"keyframes/{kind}images/9500000.jpg" and (first.time_s, second.time_s) == (9.5, 10)
    assert first.camera == Camera(64, 48, 70 + number, 71, 30, 22)
    assert np.allclose(recording.poses.at(9.5).matrix, pose.matrix)
