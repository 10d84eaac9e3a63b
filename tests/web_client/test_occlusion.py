"""Real things hide content on the AR page. The map's surface is the rendered room's own mesh."""

import numpy as np
import pytest

from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.annotations import Annotation
from tests.support import CAMERA
from tests.web_client.driving import GUEST, WALL_Y

SIZE = (CAMERA.width, CAMERA.height)
BEHIND_CRATE, ABOVE_CRATE = np.array([[-1.2, 2.3, 0.4], [-1.2, 2.3, 1.3]])


@pytest.fixture
def page_with(open_page, site):
    """Opens the AR page on this content, once the surface has arrived."""
    content = AnnotationFile(site[0])

    def opened(*annotations):
        content.add([Annotation("label", BEHIND_CRATE, "behind", id="behind"), *annotations])
        page = open_page(f"/#token={GUEST}&start", SIZE)
        page.until("document.querySelector('.label.behind') !== null")
        return page

    return opened


def test_labels_fade_behind_things_give_way_to_nearer_ones_and_are_pointed_to(page_with):
    places = {"near": [-0.9, 2.0, 1.7], "far": [-0.9, WALL_Y, 1.75], "away": [2.9, -2.0, 1.5]}
    page = page_with(*(Annotation("label", point, name, id=name) for name, point in places.items()))
    looks = """Object.fromEntries([...document.querySelectorAll('.label:not([hidden])')].map((dot) =>
        [dot.textContent, [dot.innerText, getComputedStyle(dot).opacity < 1]]))"""
    once_posed = f"shown.at(-1).pose && {looks}"
    assert page.until(once_posed) == {"near": ["near", False], "far": ["", False], "behind": ["", True]}

    choose = "((find) => (find.value = '{}', find.onchange()))(document.getElementById('find'))"
    arrow = "shown.at(-1).pose && document.getElementById('arrow').getBoundingClientRect().toJSON()"
    page.evaluate(choose.format("behind"))
    assert page.until(once_posed)["behind"] == ["behind", True] and page.until(arrow)["width"] == 0
    page.evaluate(choose.format("away"))
    box = page.until(arrow)
    assert 0.85 * CAMERA.width < box["left"] < box["right"] < CAMERA.width


def test_a_crate_hides_the_part_of_a_shape_that_is_behind_it(page_with, truth):
    corners = np.array([[-0.1, 0, 0.1], [0.1, 0, 0.1], [0.1, 0, 1.5], [-0.1, 0, 1.5]]) + (-1.2, 2.3, 0)
    page = page_with(
        Annotation("quad", corners, colour=0xFF0000),
        Annotation("mesh", corners + (0.25, 0, 0), indices=[0, 1, 2, 0, 2, 3], colour=0x00FF00),
        Annotation("wireframe", [[-1.4, 2.3, 0.1], [-1.4, 2.3, 1.5]], indices=[0, 1], colour=0x0000FF),
    )
    overlay = "document.getElementById('overlay').getContext('2d').getImageData(0, 0, 480, 360).data"
    number, pixels = page.until(f"shown.at(-1).pose && [shown.at(-1).number, {overlay}.join()]")
    image = np.array(pixels.split(","), int).reshape(CAMERA.height, CAMERA.width, 4)

    def drawn_at(point):
        in_camera = truth[number].inverse().apply(point)
        x, y = np.rint(CAMERA.pixels(in_camera[None, :2] / in_camera[2])[0]).astype(int)
        return image[y, x - 2 : x + 3].max(axis=0)

    for channel, shift in enumerate([(0, 0, 0), (0.25, 0, 0), (-0.2, 0, 0)]):
        assert np.flatnonzero(drawn_at(ABOVE_CRATE + shift)).tolist() == [channel, 3]
        assert not drawn_at(BEHIND_CRATE + shift).any()
