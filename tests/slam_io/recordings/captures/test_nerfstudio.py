import json

import numpy as np
import PIL.Image
import pytest

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import put
from tests.support import random_pose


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
