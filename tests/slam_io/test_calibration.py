from textwrap import indent

import cv2
import numpy as np
import pycolmap
import pytest

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_io.calibration.colmap_cameras import from_colmap
from slam_io.calibration.files import Calibration, read_calibration, write_calibration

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


def test_another_resolution_is_rescaled_and_another_shape_refused():
    calibration = Calibration.of(Camera(640, 480, *PINHOLE))
    assert calibration.for_images(1280, 960) == Camera(1280, 960, 1000, 1002, 639.5, 479.5)
    with pytest.raises(InputError, match=r"640x480.*1280x720"):
        calibration.for_images(1280, 720)


def test_a_portrait_clip_turns_the_intrinsics_only_if_it_was_turned():
    calibration = Calibration.of(Camera(640, 480, 500, 501, 300, 200))
    assert calibration.for_images(480, 640, 3) == Camera(480, 640, 501, 500, 279, 300)
    with pytest.raises(InputError, match="another shape"):
        calibration.for_images(480, 640)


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


@pytest.mark.parametrize(
    ("model", "values"),
    [
        ("FOV", [400, 401, 322, 238, 0.9]),
        ("THIN_PRISM_FISHEYE", [400, 401, 322, 238, 0.2, 0.2, 4e-4, -3e-4, -0.1, 0.3, 1e-3, -5e-4]),
        ("DIVISION", [400, 401, 322, 238, -0.2]),
        ("EUCM", [400, 401, 322, 238, 0.6, 1.1]),
    ],
)
def test_other_colmap_models_are_fitted(model, values):
    pixels = np.random.default_rng(0).uniform((0, 0), (640, 480), (300, 2))
    rays = pycolmap.Camera(model=model, width=640, height=480, params=values).cam_from_img(pixels + 0.5)
    assert np.abs(from_colmap(model, 640, 480, values).pixels(rays) - pixels).max() < 0.6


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
