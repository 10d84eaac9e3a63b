import numpy as np
import pytest

from slam_client.display.drawing import OverlayScene, draw, load_font
from slam_client.display.occlusion import Occlusion
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid
from slam_core.maps.annotations import Annotation
from slam_core.rendering.clusters import Clusters
from tests.support import CAMERA
from tests.surfaces import sheet


def drawn(annotation, camera, occlusion=None):
    nothing = np.empty((0, 3))
    black = np.zeros((camera.height, camera.width, 3), np.uint8)
    return draw(
        black,
        OverlayScene(camera, "global", "", Rigid(), nothing, nothing, [annotation], occlusion),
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


def test_the_surface_hides_what_is_behind_it_and_not_what_is_on_it():
    left_half = sheet((-3, -2, 2), (3, 0, 0), (0, 4, 0))
    occlusion = Occlusion.of(Clusters.of(left_half.mesh), CAMERA, Rigid())
    corners = lift(0.3 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]))
    far, on_it = (Annotation("quad", depth * corners) for depth in (3, 2.05))
    assert not drawn(far, CAMERA, occlusion)[:, :230].any()
    assert (drawn(far, CAMERA, occlusion)[:, 250:] == drawn(far, CAMERA)[:, 250:]).all()
    assert (drawn(on_it, CAMERA, occlusion) == drawn(on_it, CAMERA)).all()
    label = Annotation("label", [-0.5, 0, 3], "a label")
    assert 0 < drawn(label, CAMERA, occlusion).sum() < 0.2 * drawn(label, CAMERA).sum()
