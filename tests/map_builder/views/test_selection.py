import cv2
import numpy as np

from map_builder.views.selection import is_continuous, select_views
from map_builder.views.settings import ViewSettings
from slam_core.geometry.camera import Camera
from slam_core.runtime.progress import SILENT
from slam_io.recordings.recording import Frame, Recording

CAMERA = Camera.centred(160, 120, 100.0)
TEXTURE = cv2.resize(np.random.default_rng(0).integers(0, 255, (20, 400), np.uint8), (2400, 120))


def panning(count, step_px, sharp=None):
    """Frames of a 200 px diagonal, so that a view is due every 7 px. All but those in `sharp` are blurred."""
    frames = []
    for number in range(count):
        image = np.ascontiguousarray(TEXTURE[:, number * step_px :][:, :160])
        image = image if sharp is None or number in sharp else cv2.GaussianBlur(image, (0, 0), 1.0)
        frames.append(Frame(number, f"{number}.jpg", CAMERA, (160, 120), lambda _, image=image: image))
    return frames


def chosen(frames, needed=()):
    return [frame.time_s for frame in select_views(frames, needed, ViewSettings(), SILENT)]


def test_each_stretch_of_motion_gives_its_sharpest_frame():
    assert chosen(panning(20, 1, sharp={3, 10, 17})) == [3, 10, 17]


def test_a_still_camera_gives_one_view_unless_more_are_needed():
    assert len(chosen(panning(10, 0))) == 1
    assert chosen(panning(10, 0), needed=["4.jpg", "6"]) == [4, 6]


def test_small_steps_are_a_video_and_large_ones_are_photos():
    for step_px, expected in ((3, True), (60, False)):
        frames = panning(35, step_px)
        assert is_continuous(Recording("folder", frames.__iter__, 35, True), ViewSettings()) is expected
