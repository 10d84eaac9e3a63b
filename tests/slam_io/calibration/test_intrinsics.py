import pytest

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_io.calibration.intrinsics import Calibration

PINHOLE = (500.0, 501.0, 319.5, 239.5)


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
