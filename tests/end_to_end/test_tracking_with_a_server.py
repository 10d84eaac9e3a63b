import json
import signal
import subprocess

import numpy as np
import psutil
import pytest

from slam_client.sessions.session import Session, State
from slam_core.runtime.addresses import free_address
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.scenes.altering import altered, drifting
from slam_lab.servers import serving
from tests.support import CAMERA, COMMAND, cli, eventually, figures, track


def test_lockstep_repeats_exactly_and_is_in_the_maps_frame(visit, server, tmp_path):
    summary = track(visit, tmp_path / "a", "--server", server)
    track(visit, tmp_path / "b", "--server", server)
    for name in ("live.txt", "final.txt"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()
    assert (
        summary["frames"] == 90
        and summary["frames_localized"] == 89
        and summary["requests"] == summary["keyframes"]
    )
    assert (
        summary["bytes_sent"] > 0
        and summary["server_ms_median"]["extract"] > 0
        and summary["settings"]["seed"] == 0
    )
    assert (
        figures(tmp_path / "a/live.txt", visit)["median_m"]
        < 0.005
        > figures(tmp_path / "a/final.txt", visit)["median_m"]
    )


def test_the_server_estimates_an_unknown_focal_length(visit, server, tmp_path):
    cropped = altered(visit, tmp_path / "cropped", lambda row, image: image[45:-45, 60:-60])
    (cropped / "camera.yaml").unlink()
    summary = track(cropped, tmp_path / "out", "--server", server)
    assert summary["settings"]["camera"]["fx"] == pytest.approx(375, rel=0.015)
    assert figures(tmp_path / "out/live.txt", visit)["median_m"] < 0.04


def test_an_unreachable_server_is_one_warning_and_tracking_goes_on(visit, tmp_path):
    output = cli(
        "track", visit, "--out", tmp_path, "--pace", "lockstep", "--duration", 1, "--server", free_address()
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert output.count("warning: the server at") == 1
    assert (
        summary["frames_tracked"] == 31
        and summary["frames_localized"] == 0
        and "cannot be reached" in summary["reason"]
    )


def test_a_killed_server_costs_no_pose_and_anchors_flow_again(room_map, visit):
    frames, address = list(open_recording(visit)), str(free_address())
    order = iter([*range(90), *range(89, -1, -1)] * 100)
    states = []

    def tracked_until(condition):
        def step():
            states.append(session.track(frames[next(order)].grey(), len(states) / 30).state)
            return condition()

        eventually(step)

    with serving(room_map, listen=address) as first, Session(CAMERA, address) as session:
        tracked_until(lambda: states[-1] is State.GLOBAL)
        first.process.kill()
        tracked_until(lambda: session.warnings)
        with serving(room_map, listen=address):
            answered = len(session.round_trips)
            tracked_until(lambda: any(round_trip.inliers for round_trip in session.round_trips[answered:]))
    assert set(states[states.index(State.GLOBAL) :]) == {State.GLOBAL}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_client_leaves_no_process_and_ctrl_c_keeps_the_path(visit, server, tmp_path, number):
    long = altered(visit, tmp_path / "long", order=[*range(10), *range(9, -1, -1)] * 100, retime=True)
    flags = ["--out", tmp_path, "--server", server, "--network", "wifi", "--record", tmp_path / "seen"]
    with subprocess.Popen(
        [*COMMAND, "track", long, *flags], stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True
    ) as client:
        eventually(lambda: (tmp_path / "seen/rgb/000050.png").exists(), 90)
        children = psutil.Process(client.pid).children()
        client.send_signal(number)
        assert "Traceback" not in client.stderr.read()
    assert len(children) == 2
    eventually(
        lambda: all(not child.is_running() or child.status() == psutil.STATUS_ZOMBIE for child in children)
    )
    if number == signal.SIGINT:
        assert client.returncode == 130 and len(read_trajectory(tmp_path / "final.txt")) >= 50
        assert (tmp_path / "live.txt").exists()


@pytest.mark.parametrize(("axes", "scale"), [("opengl", 1.0), ("ros", 0.2)])
def test_drifting_odometry_is_corrected(visit, server, tmp_path, axes, scale):
    own = {"opengl": np.diag([1.0, -1, -1]), "ros": np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]])}[axes]
    odometry = drifting(read_trajectory(visit / "groundtruth.txt"), 0.05, 3.0)
    type(odometry)(odometry.times_s, odometry.rotations @ own, scale * odometry.positions).write(
        tmp_path / "odometry.txt"
    )
    flags = [
        "--odometry",
        tmp_path / "odometry.txt",
        "--odometry-axes",
        axes,
        *["--no-odometry-metric"] * (scale != 1),
    ]
    track(visit, tmp_path, "--server", server, *flags)
    found = figures(tmp_path / "live.txt", visit)
    assert found["coverage"] > 0.7 and found["median_m"] < 0.006 and found["median_deg"] < 0.5


def test_a_stray_scanner_folder_brings_its_own_odometry(visit, server, tmp_path):
    from slam_client.display.video import VideoWriter

    scan = tmp_path / "scan"
    odometry = drifting(read_trajectory(visit / "groundtruth.txt"))[:30]
    scan.mkdir()
    video = VideoWriter(scan / "rgb.mp4", 480, 360)
    rows = ["timestamp, frame, x, y, z, qx, qy, qz, qw"]
    for row, frame in enumerate(list(open_recording(visit))[:30]):
        video.write(frame.colour(), row / 60)
        rows.append(
            ", ".join(
                map(
                    str,
                    [frame.time_s, f"{row:06d}", *odometry.positions[row], *odometry.pose(row).quaternion],
                )
            )
        )
    video.close()
    (scan / "odometry.csv").write_text("\n".join(rows))
    np.savetxt(scan / "camera_matrix.csv", CAMERA.matrix, delimiter=", ")
    assert track(scan, tmp_path, "--server", server)["frames_localized"] == 30
    assert figures(tmp_path / "live.txt", visit)["median_m"] < 0.01
