from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from map_builder.surface.measured import app_depth, in_map_units, scan_depth
from tests.surfaces import SMALL, speckled, true_depth_maps, wall


@pytest.mark.parametrize(
    ("frame", "depth", "confidence"),
    [
        ("frame_00007.jpg", "depth_00007.png", "conf_00007.png"),
        ("frame000007", "depth/000007.png", "confidence/000007.png"),
        ("keyframes/images/7.jpg", "keyframes/depth/7.png", "keyframes/confidence/7.png"),
    ],
    ids=["3D Scanner App", "Stray Scanner", "Polycam"],
)
def test_an_apps_depth_is_turned_upright_and_read_only_with_its_confidence(
    tmp_path, frame, depth, confidence
):
    def read():
        return app_depth(SimpleNamespace(name=tmp_path), SimpleNamespace(name=frame, quarter_turns=1), SMALL)

    def write(name, upright):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        cv2.imwrite(str(tmp_path / name), np.rot90(upright, -1))

    write(depth, np.repeat(np.uint16([[2000] * 20 + [4000] * 20]), 30, axis=0))
    assert read() is None
    write(confidence, np.repeat(np.uint8([[0]] * 10 + [[2]] * 20), 40, axis=1))
    assert read()[[0, 60, 60], [0, 0, 150]].tolist() == [0, 0.5, 0.25]
    (tmp_path / depth).write_bytes(b"not a picture")
    assert read() is None


def test_a_scan_is_scaled_to_the_map_or_refused():
    points = true_depth_maps(wall(speckled()))[0].points_in_camera(2)
    scanned = scan_depth(points, SMALL)
    assert np.median(scanned) == pytest.approx(1 / 3)
    assert in_map_units(scanned, 1.02 * points, SMALL) is scanned
    assert np.median(in_map_units(scanned, 5 * points, SMALL)) == pytest.approx(1 / 15)
    elsewhere = points * np.random.default_rng(0).uniform(0.5, 2, (len(points), 1))
    assert in_map_units(scanned, elsewhere, SMALL) is None
