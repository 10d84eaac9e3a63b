"""Running the product as a user does, and judging what it wrote."""

import contextlib
import io
import itertools
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import cv2
import numpy as np
import pytest

from anchorslam.cli import main
from slam_client.sessions.session import Session, State
from slam_core.estimation.alignment import align
from slam_core.features.xfeat.extractor import XFEAT
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, rotation_exp
from slam_core.maps.store import MapStore
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.evaluation import evaluate

ROOT = Path(__file__).resolve().parents[1]
CAMERA = Camera.centred(480, 360, 375.0)
UTM_SHIFT = np.array([500_000.0, 5_200_000.0, 400.0])
SEED = int(os.environ.get("ANCHORSLAM_TEST_SEED", "0"))
"""The default seed of everything under test. An accuracy limit must hold under 0 to 4."""
COMMAND = [sys.executable, "-m", "anchorslam"]
needs_model = pytest.mark.skipif(not XFEAT.is_installed, reason="needs `anchorslam models install`")


def _run(arguments):
    if (
        SEED
        and (arguments[:1] == ("track",) or arguments[:2] == ("map", "build"))
        and "--seed" not in arguments
    ):
        arguments = (*arguments, "--seed", SEED)
    if arguments[:2] in (("map", "build"), ("map", "upgrade")) and "--surface" not in arguments:
        arguments = (*arguments, "--no-surface")  # It takes as long as the rest, so a test must ask for it.
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as ended:
        main([str(argument) for argument in arguments])
    return ended.value.code, out.getvalue() + err.getvalue()


def cli(*arguments):
    """All that a command prints. It must succeed."""
    code, output = _run(arguments)
    assert not code, f"{code}\n{output}"
    return output


def refusal(*arguments):
    """The one line with which a command fails."""
    code, _ = _run(arguments)
    assert isinstance(code, str) and code.startswith("error: ") and "\n" not in code, code
    return code


def track(source, out, *flags):
    cli("track", source, "--out", out, "--pace", "lockstep", *flags)
    return json.loads((out / "summary.json").read_text())


def figures(estimate, sequence, alignment="none"):
    return evaluate(
        read_trajectory(estimate), read_trajectory(sequence / "groundtruth.txt"), alignment
    ).figures()


def onto_truth(folder, sequence):
    """The similarity from a map to the truth, and the worst error of a view under it."""
    views = MapStore(folder).views()
    truth = read_trajectory(sequence / "groundtruth.txt")
    own, true = np.array(
        [[view.world_from_camera.translation, truth.at(view.time_s).translation] for view in views]
    ).transpose(1, 0, 2)
    fit = align(own, true)
    return fit, np.abs(fit.apply(own) - true).max()


def distance(first, second):
    return float(np.linalg.norm(first.translation - second.translation))


def random_pose(rng, turn=1.0, shift=1.0):
    return Rigid(rotation_exp(rng.normal(0, turn, 3)), rng.normal(0, shift, 3))


def eventually(condition, timeout_s=30.0):
    """The limit only keeps a failure from hanging. It is no speed target."""
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "it never happened"
        time.sleep(0.05)
    return result


def stays_localized_through(address, sequence, mishap):
    """Tracks to and fro. The pose must stay right from the first fix on, and fixes follow the mishap."""
    frames = list(open_recording(sequence))
    truth = read_trajectory(sequence / "groundtruth.txt")
    rows = itertools.cycle([*range(len(frames)), *range(len(frames) - 1, -1, -1)])
    fixes_then = None
    with Session(CAMERA, address) as session:
        for number, row in enumerate(itertools.islice(rows, 2500)):
            estimate = session.track(frames[row].grey(), number / 30)
            fixes = sum(round_trip.inliers > 0 for round_trip in session.round_trips)
            if fixes_then is not None:
                assert estimate.state is State.GLOBAL and distance(estimate.pose, truth.pose(row)) < 0.05
                if fixes >= fixes_then + 4:
                    return
            elif fixes >= 3:
                fixes_then = fixes
                mishap()
            time.sleep(1 / 30)
    pytest.fail(f"no more than {fixes} fixes came: {session.warnings}")


def node_examples():
    folder = ROOT / "examples" / "node"
    if not shutil.which("node") or not (folder / "node_modules").is_dir():
        pytest.skip("needs Node, and `npm ci` in examples/node, which `make test` runs")
    return folder


def in_browser(report):
    """The page's DOM after headless Chromium has drawn it. The screenshot is left beside it."""
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or pytest.skip("needs Chromium on the PATH")
    )
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
    ]
    flags += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    shot = report.with_suffix(".png")
    flags += [
        f"--user-data-dir={report.parent / 'profile'}",
        f"--screenshot={shot}",
        "--window-size=1100,1700",
        "--dump-dom",
    ]
    page = subprocess.run(
        [browser, *flags, report.as_uri()], capture_output=True, text=True, check=True, timeout=90
    ).stdout
    assert cv2.imread(str(shot)).std() > 10, "the page is blank"
    assert "http://" not in page and "https://" not in page and "<script" not in page
    return page
