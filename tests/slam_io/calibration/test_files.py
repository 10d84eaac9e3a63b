from textwrap import indent

import cv2
import numpy as np
import pytest

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_io.calibration.files import read_calibration, write_calibration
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


PINHOLE = (500.0, 501.0, 319.5, 239.5)


FILES = {
    "ros": (
        "image_width: 640\nimage_height: 480\ncamera_matrix:\n  data: "
        "[500, 0, 319.5, 0, 501, 239.5, 0, 0, 1]\ndistortion_model: plumb_bob\n"
    ),
    "kalibr": (
        "cam0:\n  intrinsics: [500, 501, 319.5, 239.5]\n  resolution: "
        "[640, 480]\n  distortion_model: radtan\n"
    ),
    "orb-slam": "%YAML:1.0\nCamera.fx: 500\nCamera.fy: 501\nCamera.cx: 319.5\nCamera.cy: 239.5\n",
    "kitti": "P0: 500 0 319.5 0 0 501 239.5 0 0 0 1 0\n",
    "colmap": "# cameras\n1 PINHOLE 640 480 500 501 320 240\n",
    "matrix": "500, 0, 319.5\n0, 501, 239.5\n0, 0, 1\n",
    "xml": (
        "<opencv_storage><camera_matrix><data>500 0 319.5 0 501 239.5 0 0 "
        "1</data></camera_matrix></opencv_storage>"
    ),
    "json": '{"K": [[500, 0, 319.5], [0, 501, 239.5], [0, 0, 1]]}',
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("kind", FILES)
def test_formats_are_known_by_content(tmp_path, kind, encoding):
    (tmp_path / "file").write_text(FILES[kind], encoding)
    assert read_calibration(tmp_path / "file").for_images(640, 480) == Camera(640, 480, *PINHOLE)


@pytest.mark.parametrize("lens", ["radtan", "fisheye"])
def test_what_we_write_we_read(tmp_path, lens):
    camera = Camera(640, 480, *PINHOLE, (0.1, -0.02, 1e-05, 0.003), lens)
    write_calibration(tmp_path / "file", camera)
    assert read_calibration(tmp_path / "file").for_images(640, 480) == camera


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: &a [1]\nb: [*a, *a]\n", "aliases"),
        ("x: !!python/object/apply:os.getcwd []\n", "holds no camera intrinsics"),
        ("intrinsics: [1, 2\n", "not valid YAML"),
        ("cam0:\n  camera_model: ocam\n  intrinsics: [1, 2, 3, 4, 5]\n", "'ocam' is not supported"),
        ("Camera.fx: 500\n", "has no 'camera.fy'"),
    ],
)
def test_unusable_files_are_refused(tmp_path, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=message):
        read_calibration(tmp_path / "file")


SIZE = "image_width: 640\nimage_height: 480\n"


STELLA = "fx: 500\nfy: 501\ncx: 319.5\ncy: 239.5\ncols: 640\nrows: 480\nk1: 0.1\nk2: 0.02\n"


MAPLAB = (
    "cameras:\n- camera:\n    image_width: 640\n    image_height: 480\n    type: pinhole\n"
    "    intrinsics: {data: [500, 501, 319.5, 239.5]}\n    distortion: {type: %s, parameters: {data: [%s]}}\n"
)


LENSES = {
    "maplab": (MAPLAB % ("radial-tangential", "0.1, 0.02"), "radtan"),
    "maplab fisheye": (MAPLAB % ("equidistant", "0.1, 0.02"), "fisheye"),
    "stella": ("Camera:\n" + indent("model: perspective\n" + STELLA, "  "), "radtan"),
    "openvslam": (indent("model: fisheye\n" + STELLA, "Camera."), "fisheye"),
    "vins": (
        f"model_type: PINHOLE\n{SIZE}distortion_parameters: {{k1: 0.1, k2: 0.02}}\n"
        "projection_parameters: {fx: 500, fy: 501, cx: 319.5, cy: 239.5}\n",
        "radtan",
    ),
    "vins fisheye": (
        f"model_type: KANNALA_BRANDT\n{SIZE}"
        "projection_parameters: {k2: 0.1, k3: 0.02, mu: 500, mv: 501, u0: 319.5, v0: 239.5}\n",
        "fisheye",
    ),
    "opencv fisheye": (FILES["json"][:-1] + ', "D": [0.1, 0.02], "model": "fisheye"}', "fisheye"),
}


@pytest.mark.parametrize("kind", LENSES)
def test_lenses_are_obeyed(tmp_path, kind):
    text, lens = LENSES[kind]
    (tmp_path / "cam0.yaml").write_text(text)
    (tmp_path / "fusion.yaml").write_text('cam0_calib: "cam0.yaml"\n')
    path = tmp_path / ("fusion.yaml" if kind == "vins" else "cam0.yaml")
    assert read_calibration(path).for_images(640, 480) == Camera(640, 480, *PINHOLE, (0.1, 0.02), lens)


def test_meis_model_is_fitted(tmp_path):
    (tmp_path / "file").write_text(
        f"model_type: MEI\n{SIZE}mirror_parameters: {{xi: 1.5}}\n"
        "distortion_parameters: {k1: -0.1, k2: 0.05, p1: 0.001, p2: 0}\n"
        "projection_parameters: {gamma1: 1100, gamma2: 1101, u0: 320, v0: 240}\n"
    )
    rays, zero = np.random.default_rng(0).uniform(-0.5, 0.5, (1, 100, 2)), np.zeros(3)
    matrix = np.array([[1100.0, 0, 320], [0, 1101, 240], [0, 0, 1]])
    points = np.dstack([rays, np.ones((1, 100))])
    pixels = cv2.omnidir.projectPoints(points, zero, zero, matrix, 1.5, np.array([-0.1, 0.05, 0.001, 0]))[0]
    assert (
        np.abs(read_calibration(tmp_path / "file").for_images(640, 480).pixels(rays[0]) - pixels[0]).max()
        < 0.3
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Camera:\n  model: equirectangular\n", "equirectangular"),
        ("model_type: SCARAMUZZA\n", "SCARAMUZZA"),
        (FILES["json"].replace("500, 0", "500, 9"), "skew of 9"),
        ("1 THIN_PRISM_FISHEYE 640 480 200 200 320 240 0 0 0.05 0 0 0 0.1 0\n", "THIN_PRISM_FISHEYE"),
    ],
)
def test_a_geometry_that_cannot_be_obeyed_is_refused_by_name(tmp_path, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=message):
        read_calibration(tmp_path / "file")
