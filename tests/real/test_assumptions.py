"""Real recordings that break what a build assumes."""

import cv2
import numpy as np
import pytest

from benchmarks.assumptions import built, joint_figures
from slam_core.maps.store import MapStore
from slam_io.recordings.sources import open_recording
from tests.support import cli, onto_truth


def test_a_sudden_turn_keeps_its_scale_or_splits_the_map(data, tmp_path):
    figures = joint_figures(built(data / "oxford-turn", tmp_path))
    assert figures["views"] >= 18
    assert figures["scale"] is None or figures["scale"] == pytest.approx(1, abs=0.15)


def test_a_zoom_in_mid_survey_is_followed_and_named(data, tmp_path):
    frames = list(open_recording(data / "kitchen-a"))[100:300:2]
    (tmp_path / "rgb").mkdir()
    for number, frame in enumerate(frames):
        zoom = np.interp(number, [45, 60], [1, 1.5])
        warp = np.column_stack([zoom * np.eye(2), (1 - zoom) * np.array([319.5, 239.5])])
        cv2.imwrite(tmp_path / f"rgb/{number}.jpg", cv2.warpAffine(frame.grey(), warp, (640, 480)))
    (tmp_path / "rgb.txt").write_text("".join(f"{f.time_s} rgb/{n}.jpg\n" for n, f in enumerate(frames)))
    said = cli("map", "build", tmp_path, "--out", tmp_path / "map")
    views = MapStore(tmp_path / "map").views()
    assert "zooms or changes its lens" in said and len(views) >= 25
    assert [views[end].camera.focal_px for end in (0, -1)] == pytest.approx([525, 1.5 * 525], rel=0.03)
    assert onto_truth(tmp_path / "map", data / "kitchen-a")[1] < 0.04
