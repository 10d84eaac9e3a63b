"""The three.js example, unchanged, on a site of another origin. Only what it drew is judged."""

import cv2
import numpy as np
import pytest

from anchorslam import read_camera
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.annotations import Annotation
from slam_core.maps.store import MapStore
from slam_io.logs.poses import read_trajectory
from slam_lab.web.numbered import canvas_camera
from slam_lab.web.three_example import LAMP_HEIGHT, LAMP_RECORDER, lay_out, rendered_frames
from tests.support import CAMERA, ROOT, eventually
from tests.web_client.driving import FRAGMENT, ON_THE_TABLE, WALL_Y, needs_npm_packages

pytestmark = needs_npm_packages


def open_example(open_page, app_site, server, size, scripts=()):
    """anchorslam is imported from the server."""
    link = f"http://{server.port('web')}/"
    (folder := app_site[0] / link.split(":")[-1]).mkdir()
    lay_out(folder, ROOT, link)
    return open_page(f"/{folder.name}/#{link}{FRAGMENT}", size, [LAMP_RECORDER, *scripts], app_site[1])


def test_a_crate_hides_a_robot_and_a_tap_stands_another_on_the_surface(open_page, app_site, web, site, truth):
    content = AnnotationFile(site[0])
    feet = np.array([[-1.2, 2.3, 0.0], [-1.0, 1.8, 0.9]])  # Behind a crate, and on it.
    content.add([Annotation("label", each) for each in feet])
    page = open_example(open_page, app_site, web, (CAMERA.width, CAMERA.height))

    def only_the_second_is_drawn():
        frame = rendered_frames(page)[-1]
        behind, on_top = frame.misses_px(feet + (0, 0, LAMP_HEIGHT), truth[frame.number], CAMERA)
        return behind == np.inf and on_top < 3

    page.until("rendered.length")
    eventually(only_the_second_is_drawn, 120)
    page.click_at(240, 40)
    assert eventually(lambda: content.read()[2:])[0].vertices[0, 1] == pytest.approx(WALL_Y, abs=0.002)


def test_on_kitchen_b_the_robot_is_within_5_px_of_the_reference(open_page, app_site, data, kitchen):
    rows = range(0, 88, 4)
    lamp = ON_THE_TABLE + LAMP_HEIGHT * np.array(MapStore(kitchen[1]).manifest.frame.up)
    paths = sorted((data / "kitchen-b/rgb").iterdir())
    camera = canvas_camera(cv2.imread(str(paths[row])) for row in rows)
    page = open_example(open_page, app_site, kitchen[0], (640, 480), [camera])
    page.until("canvasCamera.ended")
    frames = [frame for frame in rendered_frames(page) if frame.number > 0]
    reference = read_trajectory(data / "kitchen-b/groundtruth.txt")
    calibration = read_camera(data / "kitchen-b/camera.yaml")
    misses_px = [frame.misses_px(lamp, reference.pose(rows[frame.number]), calibration) for frame in frames]
    assert len(misses_px) > 15 and np.mean(np.less(misses_px, 5)) >= 0.9
