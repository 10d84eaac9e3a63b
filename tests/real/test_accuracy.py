"""Accuracy on real video, in lockstep. Each limit is near the manual's figure, and holds under five seeds."""

import pytest

from slam_client.sessions.session import Session
from slam_client.settings import ClientSettings
from slam_core.geometry.trajectory import Trajectory
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.evaluation import evaluate
from slam_lab.evaluation.consistency import loop_figures
from slam_lab.scenes.altering import drifting
from slam_lab.servers import serving
from tests.end_to_end.sigmas import assert_honest_sigmas
from tests.support import figures, track


@pytest.mark.parametrize(
    ("name", "live_m", "final_m"),
    [
        ("kitchen-a", 0.0072, 0.0052),
        ("kitchen-b", 0.0058, 0.0046),
        ("euroc-mh05", 0.041, 0.037),
        ("kitti-00", 0.5, 0.5),
    ],
)
def test_slam_is_as_accurate_as_orb_slam3(data, tmp_path, name, live_m, final_m):
    track(data / name, tmp_path)
    live, final = (figures(tmp_path / file, data / name, "similarity") for file in ("live.txt", "final.txt"))
    assert live["coverage"] == 1 and live["rmse_m"] <= live_m and final["rmse_m"] <= final_m


def test_the_first_second_is_no_worse_than_orb_slam3s_worst_frame(data, tmp_path):
    track(data / "tum-xyz", tmp_path, "--duration", 2)
    assert figures(tmp_path / "live.txt", data / "tum-xyz", "similarity")["max_m"] <= 0.018


def test_a_loop_is_closed_and_the_focal_length_found_with_no_calibration(data, tmp_path):
    summary = track(data / "office-loop", tmp_path)
    found = loop_figures(read_trajectory(tmp_path / "final.txt"), open_recording(data / "office-loop"))
    assert found["coverage"] == 1 and found["twin_gap"] <= 0.007
    assert summary["settings"]["camera"]["fx"] == pytest.approx(424, rel=0.045)


@pytest.mark.parametrize("start", range(4))
def test_a_slanted_plane_does_not_start_the_map_with_its_twin_motion(data, start):
    frames = list(open_recording(data / "hololens"))[start:25]
    with Session(frames[0].camera, settings=ClientSettings(pace="lockstep")) as session:
        path = Trajectory.of((f.time_s, session.track(f.grey(), f.time_s).pose) for f in frames)
    assert (
        evaluate(path, read_trajectory(data / "hololens/groundtruth.txt"), "orientation").errors_deg.max()
        < 3.5
    )


def test_a_cut_to_a_floor_that_looks_alike_is_not_tracked_across(data):
    frames = list(open_recording(data / "phone-stairs"))[160:190]
    with Session(frames[0].camera, settings=ClientSettings(pace="lockstep"), calibrated=False) as session:
        maps = [session.track(frame.grey(), frame.time_s).local_map for frame in frames]
    assert set(maps[:21]) == {0} and 0 not in maps[21:] and maps[-1] is not None


def test_a_camera_that_mostly_turns(data, tmp_path):
    track(data / "tum-rpy", tmp_path)
    found = figures(tmp_path / "live.txt", data / "tum-rpy", "orientation")
    assert found["coverage"] == 1 and found["median_deg"] <= 0.9


@pytest.fixture(scope="module")
def kitchen(data, map_of):
    with serving(map_of(data / "kitchen-a")) as running:
        yield running.address


def test_kitchen_b_in_the_map_of_kitchen_a(data, kitchen, tmp_path):
    track(data / "kitchen-b", tmp_path, "--server", kitchen)
    live, final = (figures(tmp_path / file, data / "kitchen-b") for file in ("live.txt", "final.txt"))
    assert live["within_5cm_5deg"] >= 0.99 and live["median_m"] <= 0.006 and final["median_m"] <= 0.0042
    assert live["max_m"] <= 0.02 and live["jitter_m"] <= 0.0032
    assert_honest_sigmas(tmp_path, data / "kitchen-b")


def test_kitchen_a_in_the_map_of_kitchen_b_which_lacks_parts_of_it(data, map_of, tmp_path):
    with serving(map_of(data / "kitchen-b")) as running:
        track(data / "kitchen-a", tmp_path, "--server", running.address)
    live, final = (figures(tmp_path / file, data / "kitchen-a") for file in ("live.txt", "final.txt"))
    assert live["within_5cm_5deg"] >= 0.99 and live["median_m"] <= 0.01 and final["median_m"] <= 0.007
    assert live["max_m"] <= 0.04 and live["jitter_m"] <= 0.0043
    assert_honest_sigmas(tmp_path, data / "kitchen-a")


def test_another_place_gets_no_global_pose(data, kitchen, tmp_path):
    summary = track(data / "euroc-mh05", tmp_path, "--server", kitchen, "--duration", 6)
    assert summary["frames_localized"] == 0 and "does not match the map" in summary["reason"]


def test_drifting_odometry(data, kitchen, tmp_path):
    drifting(read_trajectory(data / "kitchen-b/groundtruth.txt")).write(tmp_path / "odometry.txt")
    track(
        data / "kitchen-b",
        tmp_path,
        "--server",
        kitchen,
        "--odometry",
        tmp_path / "odometry.txt",
        "--duration",
        6,
    )
    assert figures(tmp_path / "live.txt", data / "kitchen-b")["median_m"] <= 0.005
    assert_honest_sigmas(tmp_path, data / "kitchen-b")


def test_visual_inertial_odometry(data, tmp_path):
    track(data / "euroc-mh05", tmp_path, "--imu")
    rigid, free = (
        figures(tmp_path / "live.txt", data / "euroc-mh05", kind) for kind in ("rigid", "similarity")
    )
    assert (
        rigid["coverage"] >= 0.94 and rigid["rmse_m"] <= 0.07 and free["scale"] == pytest.approx(1, abs=0.02)
    )
    assert figures(tmp_path / "final.txt", data / "euroc-mh05", "rigid")["rmse_m"] <= 0.06
