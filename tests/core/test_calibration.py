import pytest

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.readers.calibration import Calibration, read_calibration, write_calibration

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
        ("cam0:\n  camera_model: omni\n  intrinsics: [1, 2, 3, 4, 5]\n", "'omni' is not supported"),
        ("Camera.fx: 500\n", "has no 'camera.fy'"),
    ],
)
def test_unusable_files_are_refused(tmp_path, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=message):
        read_calibration(tmp_path / "file")
