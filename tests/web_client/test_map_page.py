"""The page that shows a map in 3D, in Chromium."""

import numpy as np
import pytest

from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.annotations import Annotation
from slam_lab.web.browser import DESKTOP
from tests.support import eventually
from tests.web_client.driving import FRAGMENT, LABELS, WALL_Y, write_label


def test_the_map_page_places_measures_moves_and_removes(open_page, site):
    content = AnnotationFile(site[0])
    ends = np.array([[-1.0, WALL_Y, 1.9], [1.0, WALL_Y, 1.9]])
    content.add([Annotation("label", end, name, id=name) for end, name in zip(ends, "ab", strict=True)])
    page = open_page(f"/map{FRAGMENT}", DESKTOP)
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
