"""The commands that measure: `eval`, `refine`, `calibrate`, and the reports of `track`."""

import json
from dataclasses import replace

import cv2
import numpy as np
import pytest

from loc_server.search.locator import Locator
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, Similarity, rotation_exp
from slam_core.rendering.mesh import Mesh
from slam_core.runtime.progress import SILENT
from slam_io.calibration.files import read_calibration
from slam_io.recordings.sources import open_recording
from slam_lab.evaluation import evaluate
from slam_lab.reference.evidence import gather
from slam_lab.reference.falsifying import with_false_fixes
from slam_lab.reference.solve import solve
from slam_lab.scenes.altering import altered
from slam_lab.scenes.filming import Film, room_visit, standing
from slam_lab.scenes.flight import RIG, Flight
from tests.support import cli, figures, in_browser, refusal, track

TRUTH = room_visit()
FRAME = Similarity(0.5, rotation_exp(np.array([0.3, 1.0, -2.0])), np.array([1.0, 2, 3]))


def test_eval_reports_and_says_what_cannot_be_scored(tmp_path):
    line = Trajectory.of((n / 30, standing([n, 0, 0], 0)) for n in range(9))
    for name, path in {
        "truth": TRUTH,
        "<own>": TRUTH.moved(FRAME),
        "late": replace(TRUTH, times_s=TRUTH.times_s + 99),
        "line": line,
    }.items():
        path.write(tmp_path / f"{name}.txt")
    cli(
        "eval",
        tmp_path / "<own>.txt",
        tmp_path / "truth.txt",
        "--align",
        "rigid",
        "--report",
        tmp_path / "report.html",
    )
    assert "&lt;own&gt;.txt" in in_browser(tmp_path / "report.html")
    assert "0 times in common" in refusal("eval", tmp_path / "late.txt", tmp_path / "truth.txt")
    assert "straight line" in refusal(
        "eval", tmp_path / "line.txt", tmp_path / "truth.txt", "--align", "similarity"
    )


def test_every_run_leaves_a_report(visit, server, tmp_path):
    track(visit, tmp_path, "--server", server, "--duration", 1.5)
    page = in_browser(tmp_path / "report.html")
    assert "The path over the map" in page and "Timeline" in page


def test_a_recording_with_nothing_to_see_still_ends_well(visit, tmp_path):
    summary = track(altered(visit, tmp_path / "dark", lambda row, image: 0 * image, range(5)), tmp_path)
    assert summary["frames_tracked"] == 0 and "too little texture" in summary["reason"]


@pytest.mark.parametrize("lens", ["radtan", "fisheye"])
def test_a_checkerboard_gives_the_calibration(tmp_path, lens):
    camera = Camera(480, 360, 400, 400, 245, 175, (-0.15, 0.03), lens)
    rng = np.random.default_rng(0)
    squares = np.pad(np.indices((7, 10)).sum(axis=0) % 2 * 230 + 20, 1, constant_values=250).astype(np.uint8)
    board = Mesh.quad(
        (-0.6, -0.45, 0),
        (1.2, 0, 0),
        (0, 0.9, 0),
        cv2.cvtColor(squares.repeat(40, 0).repeat(40, 1), cv2.COLOR_GRAY2BGR),
    )
    poses = [
        Rigid(rotation_exp(rng.uniform(-0.5, 0.5, 3)))
        @ Rigid(translation=rng.uniform((-0.3, -0.2, -1.9), (0.3, 0.2, -1.5)))
        for _ in range(14)
    ]
    video = Film(board, camera.resized(960, 720)).record(tmp_path / "board", Trajectory.of(enumerate(poses)))
    (video / "camera.yaml").unlink()
    cli("calibrate", video, "--out", tmp_path / "found.yaml", *["--fisheye"] * (lens == "fisheye"))
    rays = rng.uniform(-0.35, 0.35, (50, 2))
    assert (
        np.abs(
            read_calibration(tmp_path / "found.yaml").for_images(480, 360).pixels(rays) - camera.pixels(rays)
        ).max()
        < 1.5
    )
    assert "check --board" in refusal("calibrate", video / "rgb/000000.jpg", "--out", tmp_path / "found.yaml")


def test_refine_gives_every_frame_a_pose_and_an_uncertainty(visit, room_map, tmp_path):
    cli("refine", visit, "--map", room_map, "--out", tmp_path)
    found = figures(tmp_path / "final.txt", visit)
    sigmas = np.loadtxt(tmp_path / "uncertainty.csv", delimiter=",", skiprows=1)
    assert found["coverage"] == 1 and found["rmse_m"] < 0.003
    assert 0.2 < np.median(sigmas[:, 1]) / found["rmse_m"] < 10 and sigmas[:, 3].all()
    assert json.loads((tmp_path / "summary.json").read_text())["unsupported_s"] == []


def test_refine_with_an_imu_outlasts_false_fixes_and_missing_ones(film, room_map, tmp_path):
    flight = Flight()
    truth = flight.cameras(np.arange(0, 5, 0.05))
    imu = (flight.log(5, np.random.default_rng(0), np.full(6, 0.01)), RIG)
    evidence = gather(open_recording(film.record(tmp_path, truth)), Locator(room_map), SILENT)
    fooled = solve(with_false_fixes(evidence, 0.2), imu)
    assert fooled.false_fixes >= 3 and evaluate(fooled.trajectory, truth).figures()["rmse_m"] < 0.004
    early = solve(replace(evidence, matches=dict(list(evidence.matches.items())[:4])), imu)
    assert early.supported[:20].all() and not early.supported[-30:].any()
    alone = solve(replace(evidence, matches={}), imu)
    assert not alone.supported.any() and evaluate(alone.trajectory, truth, "rigid").figures()["rmse_m"] < 0.02
