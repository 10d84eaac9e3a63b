import numpy as np
import PIL.Image
import pytest

from slam_core.errors import InputError
from slam_core.geometry.trajectory import upright_from_sensor
from slam_core.geometry.transforms import Rigid, rotation_log
from slam_io.inertial.logs import load_imu
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.posed import poses_for
from slam_io.recordings.sources import open_recording
from slam_lab.scenes.altering import altered, as_phone_video
from tests.slam_io.making import (
    Notes,
    dated_clip,
)


@pytest.fixture(scope="module")
def walk(visit, tmp_path_factory):
    return altered(visit, tmp_path_factory.mktemp("walk"), order=range(40))


@pytest.mark.parametrize(("turns", "of_sensor"), [(3, True), (3, False), (2, True)])
def test_poses_and_mounting_are_turned_if_they_are_the_sensors(walk, tmp_path, turns, of_sensor):
    recording = open_recording(as_phone_video(walk, tmp_path / "a.mp4", turns), walk / "camera.yaml")
    truth, turns = read_trajectory(walk / "groundtruth.txt"), next(iter(recording)).quarter_turns
    upright_from_own = upright_from_sensor(turns * of_sensor)
    opengl = Rigid(np.diag([1.0, -1, -1]))
    truth.of_mounted(Rigid(upright_from_own) @ opengl).write(tmp_path / "poses.txt")
    assert np.allclose(
        poses_for(tmp_path / "poses.txt", recording, Notes(), opengl).rotations, truth.rotations, atol=1e-6
    )

    rates = [
        rotation_log(a.T @ b) for a, b in zip(truth.rotations, truth.rotations[1:], strict=False)
    ] / np.diff(truth.times_s)[:, None]
    times_s = np.arange(truth.times_s[0], truth.times_s[-1], 0.01)
    rows = np.column_stack(
        [
            times_s,
            rates[np.searchsorted(truth.times_s, times_s, "right") - 1],
            np.tile((0, -9.8, 0), (len(times_s), 1)),
        ]
    )
    np.savetxt(tmp_path / "imu.txt", rows)
    (tmp_path / "rig.yaml").write_text(f"body_T_cam0: {Rigid(upright_from_own).matrix.tolist()}")
    rig = load_imu("a.mp4", recording, tmp_path / "imu.txt", [tmp_path / "rig.yaml"], Notes())[1]
    assert np.allclose(rig.imu_from_camera.rotation, np.eye(3))


def test_photos_that_are_each_turned_their_own_way(walk, tmp_path):
    """Their poses are the sensor's, and EXIF says how each was held."""
    frames, truth = list(open_recording(walk))[::4], read_trajectory(walk / "groundtruth.txt")[::4]
    for number, frame in enumerate(frames):
        (exif := PIL.Image.Exif())[0x0112] = 6 if number < 7 else 1
        PIL.Image.fromarray(frame.grey()).save(tmp_path / f"{frame.time_s:.6f}.jpg", exif=exif, quality=95)
    recording = open_recording(tmp_path, walk / "camera.yaml")
    poses = poses_for(walk / "groundtruth.txt", recording, Notes())
    assert np.allclose(poses.rotations[:7], truth.of_upright_frames(3).rotations[:7])
    assert np.allclose(poses.rotations[7:], truth.rotations[7:])


def test_rows_without_times_go_to_the_frames_in_order(tmp_path):
    (tmp_path / "poses").write_text("".join(f"1 0 0 {n} 0 1 0 0 0 0 1 0\n" for n in range(20)))
    assert poses_for(tmp_path / "poses", dated_clip(tmp_path), Notes()).at(1.5).translation[
        0
    ] == pytest.approx(15)
    (tmp_path / "poses").write_text("1 0 0 0 0 1 0 0 0 0 1 0\n" * 19)
    with pytest.raises(InputError, match="19 rows for 20 frames"):
        poses_for(tmp_path / "poses", dated_clip(tmp_path), Notes())
