import numpy as np
import pytest

from slam_client.display.drawing import OverlayScene, draw, load_font
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid
from slam_core.maps.annotations import Annotation
from tests.support import CAMERA


def drawn(annotation, camera):
    nothing = np.empty((0, 3))
    black = np.zeros((camera.height, camera.width, 3), np.uint8)
    return draw(
        black,
        OverlayScene(camera, "global", "", Rigid(), nothing, nothing, [annotation]),
        load_font(None, 16),
    )[40:]


def test_straight_edges_bend_with_the_lens():
    camera = Camera(480, 360, 300, 300, 240, 180, (-0.25,))
    ends = np.array([[-0.6, 0.5], [0.6, 0.5]])
    picture = drawn(Annotation("wireframe", lift(ends), indices=[0, 1]), camera)
    middle, end = camera.pixels(np.array([[0, 0.5], ends[0]]))
    assert abs(middle[1] - end[1]) > 10
    assert np.average(np.arange(40, 360), weights=picture[:, 240, 2]) == pytest.approx(middle[1], abs=0.6)


def test_labels_in_other_scripts_get_their_own_glyphs():
    greek, cyrillic, missing = (
        drawn(Annotation("label", [0, 0, 1], text), CAMERA) for text in ("αβγ", "жзи", "\ue000\ue001\ue002")
    )
    assert (greek != cyrillic).any() and (greek != missing).any()
