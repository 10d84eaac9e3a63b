import json

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from slam_core.earth.geodesy import Geodetic
from slam_core.geometry.trajectory import Trajectory, upright_from_sensor
from slam_core.geometry.transforms import Rigid
from slam_core.maps.store import MapStore
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.scenes.altering import altered, as_phone_video
from tests.slam_io.making import write_files
from tests.support import cli, figures, refusal, track


@pytest.fixture(scope="module")
def walk(visit, tmp_path_factory):
    return altered(visit, tmp_path_factory.mktemp("walk"), order=range(40))


def test_a_portrait_video_with_arkits_poses_is_tracked_upright(walk, server, tmp_path):
    video, truth = as_phone_video(walk, tmp_path / "a.mp4", 3), read_trajectory(walk / "groundtruth.txt")
    sensor = upright_from_sensor(next(iter(open_recording(video))).quarter_turns)
    truth.of_mounted(Rigid(sensor @ np.diag([1.0, -1, -1]))).write(tmp_path / "arkit.txt")
    odometry = ("--odometry", tmp_path / "arkit.txt", "--odometry-axes", "opengl")
    track(video, tmp_path / "run", "--camera", walk / "camera.yaml", "--server", server, *odometry)
    scores = figures(tmp_path / "run/live.txt", walk)
    assert scores["coverage"] > 0.5 and scores["max_m"] < 0.03 and scores["rmse_deg"] < 1


def test_localize_sees_only_what_the_mask_keeps(visit, room_map, tmp_path):
    """Most of the picture shows another place of the room, as a screen or a mirror would."""
    frames = list(open_recording(visit))
    picture, mask = frames[0].grey().copy(), np.full((360, 480), 255, np.uint8)
    picture[:, 170:], mask[:, 165:] = frames[-1].grey()[:, 170:], 0
    for name, image in (("a.png", picture), ("mask.png", mask)):
        cv2.imwrite(str(tmp_path / name), image)
    flags = ("--map", room_map, "--camera", visit / "camera.yaml", "--mask", tmp_path / "mask.png")
    cli("localize", tmp_path / "a.png", *flags, "--out", tmp_path / "pose.txt")
    found, truth = (
        read_trajectory(path).pose(0) for path in (tmp_path / "pose.txt", visit / "groundtruth.txt")
    )
    assert np.linalg.norm(found.translation - truth.translation) < 0.05


def circling(times_s):
    turns = Rotation.from_rotvec(np.column_stack([np.sin(times_s) / 3, 0 * times_s, times_s / 4])).as_matrix()
    return Trajectory(
        1.4e9 + times_s, turns, np.column_stack([np.sin(times_s), np.cos(times_s), times_s / 9])
    )


def scored(*files):
    return json.loads(cli("eval", *files, "--json").splitlines()[0])


def qw_first(poses, end):
    rows = zip(
        poses.times_s,
        poses.positions,
        Rotation.from_matrix(poses.rotations).as_quat(scalar_first=True),
        strict=True,
    )
    return "".join(
        ",".join([f"{t * 1e9:.0f}", *map(str, [*position, *quaternion])]) + end + "\n"
        for t, position, quaternion in rows
    )


def test_eval_against_a_dense_reference(tmp_path):
    circling(np.arange(2001) / 200).write(tmp_path / "mocap")
    for share, times_s in ((1, np.arange(200) / 20 + 0.002), (0.5, np.arange(100) / 20)):
        circling(times_s).write(tmp_path / "own")
        figures = scored(tmp_path / "own", tmp_path / "mocap")
        assert figures["max_m"] < 1e-4 and figures["coverage"] == pytest.approx(share, abs=0.01)


def test_eval_pairs_rows_without_times_in_order_or_not_at_all(tmp_path):
    poses = circling(np.arange(100) * 0.10365)
    np.savetxt(tmp_path / "kitti", np.dstack([poses.rotations, poses.positions]).reshape(-1, 12))
    poses.write(tmp_path / "own")
    assert scored(tmp_path / "own", tmp_path / "kitti")["max_m"] < 1e-5
    poses[1:].write(tmp_path / "own")
    assert "times.txt" in refusal("eval", tmp_path / "own", tmp_path / "kitti")


def test_eurocs_ground_truth_is_the_imus(tmp_path):
    imu, imu_from_camera = (
        circling(np.arange(100) / 20),
        Rigid.from_quaternion([0, 0, 0.7, 0.71], [0, -0.07, 0]),
    )
    for folder in ("cam0", "truth"):
        (tmp_path / folder).mkdir()
    (tmp_path / "cam0/sensor.yaml").write_text(f"T_BS:\n  data: {imu_from_camera.matrix.ravel().tolist()}\n")
    (tmp_path / "truth/data.csv").write_text(qw_first(imu, ",0" * 9))
    imu.of_mounted(imu_from_camera).write(tmp_path / "truth/camera.txt")
    imu.write(tmp_path / "truth/imu.txt")
    (tmp_path / "other/vins").mkdir(parents=True)
    (tmp_path / "other/vins/loop.csv").write_text(qw_first(imu, ","))
    (tmp_path / "other/vins/vio.csv").write_text(qw_first(imu, ",0,0,0,"))
    for name in ("truth/camera.txt", "truth/imu.txt", "other/vins/loop.csv", "other/vins/vio.csv"):
        figures = scored(tmp_path / name, tmp_path / "truth/data.csv")
        assert figures["max_m"] < 1e-5 and figures["rmse_deg"] < 1e-3, name


def test_kitti_raw_makes_a_map_on_the_earth_at_its_own_poses(survey, tmp_path):
    """The rendered room, laid out as a drive whose IMU has the camera's axes."""
    frames = list(open_recording(survey))[:4]
    truth, origin = read_trajectory(survey / "groundtruth.txt")[:4], Geodetic(49, 8, 110)
    angles = Rotation.from_matrix(truth.rotations).as_euler("xyz")
    records = np.hstack([origin.from_enu(truth.positions), angles, np.ones((4, 24))])
    stamps = "".join(f"2011-09-26 13:00:0{n}.0\n" for n in range(4))
    identity = "R: 1 0 0 0 1 0 0 0 1\nT: 0 0 0\n"
    files = {
        "calib_cam_to_cam.txt": "S_rect_00: 480 360\nR_rect_00: 1 0 0 0 1 0 0 0 1\n"
        "P_rect_00: 375 0 239.5 0 0 375 179.5 0 0 0 1 0\n",
        **dict.fromkeys(("calib_velo_to_cam.txt", "calib_imu_to_velo.txt"), identity),
        **dict.fromkeys(("image_00/timestamps.txt", "oxts/timestamps.txt"), stamps),
    }
    for n, frame in enumerate(frames):
        files[f"image_00/data/{n}.png"] = cv2.imencode(".png", frame.grey())[1].tobytes()
        files[f"oxts/data/{n}.txt"] = " ".join(map(str, records[n]))
    cli(
        "map",
        "build",
        write_files(tmp_path / "drive", files),
        "--height-offset",
        0,
        "--out",
        tmp_path / "map",
    )
    store = MapStore(tmp_path / "map")
    centres = store.manifest.frame.origin.from_enu(store.reconstruction().poses[1])
    assert np.allclose(origin.to_enu(centres), truth.positions, atol=1e-3)
