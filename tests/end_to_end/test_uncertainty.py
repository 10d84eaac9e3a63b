import csv
import json

import numpy as np
import pytest

from slam_client.sessions import hints
from slam_client.sessions.odometry import OdometrySession
from slam_client.sessions.session import Session, State
from slam_client.settings import ClientSettings
from slam_core.geometry.transforms import Rigid
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.scenes.filming import walk
from slam_lab.servers import serving
from tests.support import CAMERA, track


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def at(x):
    return Rigid(translation=np.array([x, 0.0, 0.0]))


def test_a_turn_on_the_spot_loses_the_scale_and_says_so_until_old_points_return(film):
    stops = [(-0.6, 0), (-0.3, 0), (0, 0), (0, 0), (0, 55), (0, 110), (0, 55), (0, 0), (0, 0)]
    path = walk([(x, -1, 1.5, heading, -8) for x, heading in stops], 90, fps=15)
    with Session(film.camera, settings=ClientSettings(pace="lockstep", features=250)) as session:
        told = [session.track(film.image(path.pose(n)), time_s).hint for n, time_s in enumerate(path.times_s)]
    assert [told[n] == hints.SCALE_LOST for n in (30, 58, 89)] == [False, True, False]
    assert session.warnings == [hints.SCALE_LOST]


def test_every_live_pose_has_its_sigmas_in_every_file(utm_map, visit, tmp_path):
    with serving(utm_map) as server:
        summary = track(visit, tmp_path, "--server", server.address, "--duration", 1)
    rows, on_earth = rows_of(tmp_path / "uncertainty.csv"), rows_of(tmp_path / "live.wgs84.csv")
    assert list(rows[0]) == ["timestamp", "position_sigma", "orientation_sigma_deg", "supported"]
    assert [float(row["timestamp"]) for row in rows] == read_trajectory(
        tmp_path / "live.txt"
    ).times_s.tolist()
    sigmas = [float(row["position_sigma"]) for row in rows]
    assert [float(row["position_sigma"]) for row in on_earth] == sigmas
    assert 0 < summary["position_sigma_median"] == pytest.approx(np.median(sigmas), abs=1e-5)
    assert summary["frames_supported"] == len(rows) and summary["unsupported_s"] == []
    final = json.loads((tmp_path / "final.geojson").read_text())["features"]
    assert [final[row]["properties"]["position_sigma"] for row in (0, -1)] == [None, sigmas[-1]]


def test_local_poses_have_sigmas_and_no_support(visit, tmp_path):
    summary = track(visit, tmp_path, "--duration", 1)
    rows = rows_of(tmp_path / "uncertainty.csv")
    assert len(rows) == summary["frames_tracked"] and summary["longest_without_fix_s"] is None
    assert all(0 < float(row["position_sigma"]) < 0.1 and row["supported"] == "0" for row in rows)


def test_a_session_long_without_a_fix_says_so_once_with_the_servers_reason(visit, server):
    image = next(iter(open_recording(visit))).grey()
    images = [image, *[np.zeros_like(image)] * 7, image]
    with OdometrySession(CAMERA, server, ClientSettings(pace="lockstep")) as session:
        estimates = [session.track_with(image, float(n), at(0.1 * (n % 8))) for n, image in enumerate(images)]
    assert all(estimate.state is State.GLOBAL for estimate in estimates)
    assert [estimate.since_anchor_s for estimate in estimates] == [*range(8), 0]
    assert estimates[7].hint.startswith("no fix for 7 s: the image has too little texture")
    assert estimates[7].position_sigma > 1.5 * estimates[8].position_sigma and estimates[8].hint == ""
    (warning,) = session.warnings
    assert "no fix for over 5 s" in warning and "too little texture" in warning
