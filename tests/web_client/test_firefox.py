"""The AR page in a second engine, with a canvas stream as its camera."""

import cv2
import numpy as np
import pytest

from slam_io.logs.poses import read_trajectory
from slam_lab.web.firefox import SMALL_WINDOW, find_firefox, firefox
from slam_lab.web.numbered import RECORDER, canvas_camera, shown_frames
from slam_lab.web.replay import errors

ROWS = range(0, 180, 4)


@pytest.mark.skipif(not find_firefox(), reason="needs Firefox on the PATH")
def test_firefox_tracks_kitchen_b(data, kitchen):
    paths = sorted((data / "kitchen-b/rgb").iterdir())
    truth = read_trajectory(data / "kitchen-b/groundtruth.txt")
    with firefox() as page:
        page.open(f"http://{kitchen[0].port('web')}/", SMALL_WINDOW)
        page.run(RECORDER + canvas_camera(cv2.imread(str(paths[row])) for row in ROWS))
        page.click("Start the camera")
        page.until("canvasCamera.ended")
        numbers, _, tracked = zip(*shown_frames(page), strict=True)
    found = errors(tracked, [truth.pose(ROWS[number]) for number in numbers])
    moving = found[np.array(numbers) > 0]
    assert (moving < (0.05, 5)).all(axis=1).sum() >= 0.9 * len(moving) > 30
    assert np.median(moving[:, 0]) < 0.015
