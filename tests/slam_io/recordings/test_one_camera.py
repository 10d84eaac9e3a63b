import json

import cv2
import numpy as np
import pytest

from slam_core.geometry.transforms import Rigid
from slam_io.recordings.one_camera import with_one_camera
from slam_io.recordings.sources import open_recording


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


def test_a_session_gets_frames_of_changing_focal_length_through_one_camera(tmp_path):
    (tmp_path / "images").mkdir()
    for n in range(4):  # One point of the scene, a third of a focal length right of the axis.
        spot = np.exp(-((np.arange(64) - 30 - (70 + n) / 3) ** 2) / 8) * np.ones((48, 1))
        cv2.imwrite(str(tmp_path / f"images/{n}.png"), (255 * spot).astype(np.uint8))
    frames = list(with_one_camera(open_recording(transforms(tmp_path, [Rigid()] * 4))))
    assert {frame.camera.fx for frame in frames} == {70}
    assert np.average(np.arange(64), weights=frames[3].grey()[20]) == pytest.approx(30 + 70 / 3, abs=0.1)
