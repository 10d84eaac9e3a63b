import cv2
import numpy as np
import pytest

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_io.calibration.files import write_calibration
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import Notes, texture, unlike, write_video

SCENE = texture(340, 240)
PHOTO, SHIFTED = SCENE[:, :320], SCENE[:, 12:332]
RAMP = np.tile(np.linspace(20, 110, 320).astype(np.uint8), (240, 1))
HUES = cv2.cvtColor(np.dstack([RAMP, np.full((240, 320, 2), 255, np.uint8)]), cv2.COLOR_HSV2BGR)


@pytest.mark.parametrize(
    ("picture", "words"),
    [
        (np.hstack([PHOTO, SHIFTED]), "second camera's view, so only its left"),
        (np.vstack([PHOTO, SHIFTED]), "second camera's view, so only its top"),
        (np.hstack([HUES, PHOTO]), "depth image, so only its right"),
        (np.hstack([PHOTO, cv2.applyColorMap(2 * RAMP, cv2.COLORMAP_JET)]), "depth image, so only its left"),
        (np.hstack([PHOTO, np.dstack([RAMP] * 3)]), "depth image, so only its left"),
    ],
)
@pytest.mark.parametrize("calibrated", [False, True])
def test_only_the_half_with_one_cameras_view_is_used(tmp_path, picture, words, calibrated):
    write_calibration(tmp_path / "camera.yaml", camera := Camera.centred(320, 240, 300))
    video = write_video(tmp_path / "a.mp4", [0 * picture, picture, picture])
    *_, frame = open_recording(
        video, tmp_path / "camera.yaml" if calibrated else None, progress=(said := Notes())
    )
    assert unlike(frame.colour(), PHOTO) < 4 and words in said.text and (frame.camera == camera) == calibrated


def test_squeezed_stereo_is_refused(tmp_path):
    cv2.imwrite(str(tmp_path / "a.png"), np.hstack([PHOTO[:, :200], SHIFTED[:, :200]]))
    with pytest.raises(InputError, match="stereo pairs"):
        open_recording(tmp_path)


def test_a_blank_sky_that_ends_in_the_middle_is_no_depth_image(tmp_path):
    cv2.imwrite(str(tmp_path / "a.png"), np.vstack([np.full_like(PHOTO, 255), PHOTO]))
    assert next(iter(open_recording(tmp_path))).size == (320, 480)


def test_one_odd_frame_does_not_halve_a_recording(tmp_path):
    video = write_video(tmp_path / "a.mp4", [np.hstack([PHOTO, SHIFTED]), *[texture(640, 240)] * 2])
    assert {frame.size for frame in open_recording(video)} == {(640, 240)}
