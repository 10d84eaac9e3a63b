"""The page that shows a map in 3D, in Chromium."""

import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest

from slam_core.geometry.rays import rays_to
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.annotations import Annotation
from slam_core.maps.store import MapStore
from slam_lab.servers import serving
from slam_lab.web.browser import DESKTOP
from tests.support import eventually
from tests.surfaces import give_surface, sheet
from tests.web_client.driving import FRAGMENT, LABELS, WALL_Y, write_label

ASIDE_PX = 300
PANEL = (20, 220, 90)
NO_WEBGL = """
const getContext = HTMLCanvasElement.prototype.getContext;
HTMLCanvasElement.prototype.getContext = function (kind) {
  return kind === "2d" ? getContext.call(this, kind) : null;
};"""


def test_the_map_page_places_measures_moves_and_removes(open_page, site):
    content = AnnotationFile(site[0])
    ends = np.array([[-1.0, WALL_Y, 1.9], [1.0, WALL_Y, 1.9]])
    content.add([Annotation("label", end, name, id=name) for end, name in zip(ends, "ab", strict=True)])
    page = open_page(f"/map{FRAGMENT}", DESKTOP)
    page.until_it_says("triangles")
    poses = [view.world_from_camera for view in MapStore(site[0]).views()]
    stand_at(page, np.argmin([np.abs(rays_to(pose.inverse().apply(ends))).max() for pose in poses]))
    dots = "[...document.querySelectorAll('.label:not([hidden])')].map((dot) => dot.getBoundingClientRect())"
    left, right = page.until(f"{dots}.length && {dots}.map(({{x, y}}) => [x + 7, y + 7])")

    page.click("Measure")
    for pixel in (left, right):
        page.click_at(*pixel)
    shown = page.until("document.getElementById('hint').textContent.match(/Distance: (.*) m$/)?.[1]")
    assert float(shown) == pytest.approx(2, abs=0.05)

    page.click("Label")
    page.click_at(*np.mean([left, right], axis=0))
    write_label(page, "between")
    page.until("document.getElementById('editor').hidden")
    page.click("between")
    assert content.read()[-1].vertices[0] == pytest.approx(ends.mean(axis=0), abs=0.15)
    page.click("Move")
    page.click_at(*left)
    eventually(lambda: np.allclose(content.read()[-1].vertices, ends[0], atol=0.05))

    for name in ("a", "b", "between"):
        page.until("document.getElementById('editor').hidden")
        page.click(f"{name}label")
        page.click("Remove")
        page.until(f"!{LABELS}.includes('{name}')")
    assert content.read() == []


def stand_at(page, view):
    page.evaluate(f"view.value = {view}, view.dispatchEvent(new Event('input'))")
    page.until_it_says(f"{view + 1} of")
    return picture(page)


def picture(page):
    """What the 3D view shows, in RGB, once it is drawn."""
    page.evaluate("new Promise((drawn) => requestAnimationFrame(() => requestAnimationFrame(drawn)))")
    return cv2.imdecode(np.frombuffer(page.screenshot(), np.uint8), cv2.IMREAD_COLOR)[:, ASIDE_PX:, ::-1]


def extent_of_panel(page):
    """The left, top, right and bottom of the panel in the 3D view."""
    rows, columns = np.nonzero(np.abs(picture(page) - np.array(PANEL)).max(axis=2) < 3)
    return np.array([columns.min(), rows.min(), columns.max(), rows.max()])


def touch(page, *stages):
    for kind, fingers in zip(["touchStart"] + ["touchMove"] * (len(stages) - 1), stages, strict=True):
        points = [{"x": ASIDE_PX + x, "y": y, "id": number} for number, (x, y) in enumerate(fingers)]
        page.call("Input.dispatchTouchEvent", type=kind, touchPoints=points)
    page.call("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])


def test_the_surface_is_drawn_pinched_and_measured_and_points_stand_in_for_it(open_page, room_map, tmp_path):
    folder = shutil.copytree(room_map, tmp_path / "room")
    pose = MapStore(folder).views()[0].world_from_camera
    panel = sheet((-0.2, -0.1, 1), (0.4, 0, 0), (0, 0.2, 0), PANEL)
    turned_away = sheet((1, -1, 0.5), (-2, 0, 0), (0, 2, 0))
    give_surface(
        folder, *(replace(each, vertices=pose.apply(each.vertices)) for each in (panel, turned_away))
    )
    with serving(folder, "--web", "127.0.0.1:0") as server:
        page = open_page("/map", DESKTOP, address=server.port("web"))
        page.until_it_says("256 triangles")
        stand_at(page, 0)
        middle = np.tile([(DESKTOP[0] - ASIDE_PX - 1) / 2, (DESKTOP[1] - 1) / 2], 2)
        before = extent_of_panel(page) - middle
        assert before == pytest.approx(before[2] * np.array([-1, -0.5, 1, 0.5]), abs=2)

        page.click("Measure")
        x, y = middle[:2]
        touch(page, *([(x - gap, y), (x + gap, y)] for gap in (40, 60, 80)))
        assert extent_of_panel(page) - middle == pytest.approx(2 * before, abs=6)
        for side in (-1, 1):
            page.click_at(ASIDE_PX + x + side * before[2], y)
        shown = page.until("document.getElementById('hint').textContent.match(/Distance: (.*) cm$/)?.[1]")
        assert float(shown) == pytest.approx(20, abs=0.5)

        plain = open_page("/map", DESKTOP, [NO_WEBGL], server.port("web"))
        plain.until_it_says("Its surface needs WebGL")
        assert len(np.unique(stand_at(plain, 0).reshape(-1, 3), axis=0)) > 100
