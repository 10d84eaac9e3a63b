"""Real pictures whose camera is unknown, or changes in mid-session."""

import shutil

import numpy as np
import pytest

from benchmarks.cameras import SETTLED_FRAME, cropped, live_errors, page_errors, with_sigmas, zooming
from slam_lab.servers import serving
from tests.support import cli, track


def test_photos_at_twice_the_zoom_with_no_calibration(data, map_of, tmp_path):
    query = cropped(data / "castle-b", 2, tmp_path / "query")
    cli("localize", query, "--map", map_of(data / "castle-a"), "--out", tmp_path / "poses.txt")
    found = with_sigmas(tmp_path / "poses.txt", query)
    assert (
        found["within_25cm"] >= 17 and found["within_3_sigmas"] >= found["fixes"] - 1 and not found["gross"]
    )
    assert found["median_sigma"] <= 3 * found["median_m"]


@pytest.fixture(scope="module")
def kitchen(data, map_of):
    with serving(map_of(data / "kitchen-a"), "--web", "127.0.0.1:0") as running:
        yield running


@pytest.fixture(scope="module")
def zoomed(data, tmp_path_factory):
    return zooming(data, 1.3, tmp_path_factory.mktemp("zoomed"))


def test_a_session_follows_a_zoom_and_names_both_focal_lengths(kitchen, zoomed, tmp_path):
    summary = track(zoomed, tmp_path, "--server", kitchen.address)
    assert np.mean(live_errors(tmp_path / "live.txt", zoomed)[SETTLED_FRAME:] < 0.05) >= 0.95
    (warning,) = (each for each in summary["warnings"] if "calibration" in each)
    assert "and not 526" in warning and float(warning.split(" is ")[1].split()[0]) == pytest.approx(
        1.3 * 526, rel=0.02
    )


@pytest.mark.skipif(not shutil.which("node"), reason="needs Node")
def test_the_page_follows_a_zoom(kitchen, zoomed):
    assert np.mean(page_errors(zoomed, kitchen.port("web"))[SETTLED_FRAME:] < 0.05) >= 0.95
