import numpy as np
import pytest

from slam_io.calibration.files import read_calibration
from slam_io.calibration.rigs import read_rig_file
from tests.slam_io.making import Notes


@pytest.mark.parametrize(
    ("source", "number"), [("a.bag", 0), ("a.bag#/right/image", 1), ("mav0/cam1/data", 1)]
)
def test_kalibrs_camera_is_the_one_that_the_source_names(tmp_path, source, number):
    cameras = (
        f"cam{n}:\n  intrinsics: [50{n}, 500, 320, 240]\n  resolution: [640, 480]\n"
        f"  rostopic: /{side}/image\n  T_cam_imu: {np.column_stack([np.eye(3), (-n, 0, 0)]).tolist()}\n"
        for n, side in enumerate(("left", "right"))
    )
    (path := tmp_path / "camchain.yaml").write_text("".join(cameras))
    assert read_calibration(path, source, said := Notes()).pinhole[0] == 500 + number
    assert read_rig_file(path, source).body_from_sensor.translation[0] == number
    assert f"several cameras, and cam{number} is used" in said.text


@pytest.mark.parametrize(
    ("text", "second"),
    [
        ("1 PINHOLE 640 480 500 501 320 240\n", "2 PINHOLE 640 480 900 900 320 240\n"),
        ("Camera1.fx: 500\nCamera1.fy: 501\nCamera1.cx: 320\nCamera1.cy: 240\n", "Camera2.fx: 900\n"),
        ("M1: [500, 0, 320, 0, 501, 240, 0, 0, 1]\nk2: 0.1\n", "M2: [900, 0, 320, 0, 900, 240, 0, 0, 1]\n"),
    ],
)
def test_the_choice_of_the_first_camera_is_noted(tmp_path, text, second):
    for more in ("", second):
        (tmp_path / "file").write_text(text + more)
        assert read_calibration(tmp_path / "file", "", said := Notes()).pinhole[0] == 500
        assert ("several cameras" in said.text) == bool(more)
