import shutil

import cv2
import numpy as np
import PIL.Image
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.runtime.progress import Progress
from slam_io.calibration.files import write_calibration
from slam_io.inertial.logs import load_imu
from slam_io.recordings.sources import open_recording
from slam_lab.scenes.altering import altered, as_phone_video
from tests.slam_io.making import Notes, unlike
from tests.support import CAMERA, ROOT


@pytest.fixture(scope="module")
def clip(visit, tmp_path_factory):
    return altered(visit, tmp_path_factory.mktemp("clip"), order=range(8))


@pytest.mark.parametrize(
    ("name", "turns", "codec", "pixels"),
    [
        ("a.mp4", 1, "libx264", "yuv420p"),
        ("b.MOV", 3, "libx265", "yuv420p10le"),
        ("c.mp4", 2, "libx264", "yuv420p"),
    ],
)
def test_phone_videos_come_upright_at_their_own_times(clip, tmp_path, name, turns, codec, pixels):
    frames = list(
        open_recording(as_phone_video(clip, tmp_path / name, turns, codec, pixels), clip / "camera.yaml")
    )
    expected = [frame for number, frame in enumerate(open_recording(clip)) if number != 5]
    assert np.allclose([frame.time_s for frame in frames], [frame.time_s for frame in expected], atol=1e-3)
    assert frames[0].camera == CAMERA
    assert unlike(frames[6].grey(), expected[6].grey()) < 4


def test_a_calibration_of_the_sensor_is_turned_with_the_clip(clip, tmp_path):
    upright = Camera(480, 360, 375.0, 380.0, 230.0, 170.0)
    write_calibration(tmp_path / "sensor.yaml", upright.turned(-1))
    assert (
        next(iter(open_recording(as_phone_video(clip, tmp_path / "a.mp4"), tmp_path / "sensor.yaml"))).camera
        == upright
    )


def test_4k_is_shrunk_with_its_intrinsics(tmp_path):
    cv2.imwrite(str(tmp_path / "a.jpg"), np.zeros((2160, 3840), np.uint8))
    write_calibration(tmp_path / "camera.yaml", Camera.centred(3840, 2160, 3000.0))
    (frame,) = open_recording(tmp_path)
    assert frame.grey().shape == (720, 1280) and frame.camera == Camera.centred(1280, 720, 1000.0)


def test_a_folder_of_photos_as_people_keep_it(clip, tmp_path):
    picture = PIL.Image.open(clip / "rgb/000000.jpg")
    exif = PIL.Image.Exif()
    exif[0x0112] = 6
    picture.rotate(90, expand=True).save(tmp_path / "frame9.JPG", exif=exif, quality=95)
    picture.resize((240, 180)).save(tmp_path / "Frame10.png")
    shutil.copy(ROOT / "tests/samples/room.heic", tmp_path / "frame11.HEIC")
    for stray in ("notes.txt", "._frame9.JPG", "frame12.jpg"):
        (tmp_path / stray).write_text("not a picture")
    progress = Notes()
    frames = list(open_recording(tmp_path, progress=progress))
    assert [(frame.name, frame.size) for frame in frames] == [
        ("frame9.JPG", (480, 360)),
        ("Frame10.png", (240, 180)),
        ("frame11.HEIC", (160, 120)),
    ]
    assert unlike(frames[0].colour(), np.asarray(picture)[..., ::-1]) < 3
    assert frames[2].colour().std() > 20
    assert "skipped 1 of 4" in progress.notes[0] and "no calibration" in progress.notes[-1]


def test_a_listed_frame_that_is_missing_is_counted(clip, tmp_path):
    shutil.copytree(clip, tmp_path / "copy")
    (tmp_path / "copy/rgb/000003.jpg").unlink()
    progress = Notes()
    assert open_recording(tmp_path / "copy", progress=progress).length == 7
    assert "skipped 1 of 8" in progress.notes[0]


def test_a_video_that_is_cut_short_is_refused(clip, tmp_path):
    path = as_phone_video(clip, tmp_path / "a.mp4")
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="copied whole"):
        open_recording(path)


@pytest.mark.parametrize("kind", ["ros1.bag", "sqlite", "mcap"])
def test_bags_give_frames_calibration_and_imu(clip, tmp_path, kind):
    ros1, path = kind == "ros1.bag", tmp_path / kind
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.LATEST)
    types, frames = store.types, list(open_recording(clip))
    plugin = rosbag2.StoragePlugin.MCAP if kind == "mcap" else rosbag2.StoragePlugin.SQLITE3

    def header(time_s):
        stamp = types["builtin_interfaces/msg/Time"](100, round(time_s * 1e9))
        return types["std_msgs/msg/Header"](*[0] * ros1, stamp, "")

    vector, none = types["geometry_msgs/msg/Vector3"], np.zeros(9)
    region = types["sensor_msgs/msg/RegionOfInterest"](0, 0, 0, 0, False)
    content = {
        ("/cam/camera_info", "CameraInfo"): [
            (
                header(0),
                360,
                480,
                "plumb_bob",
                np.zeros(0),
                CAMERA.matrix.ravel(),
                none,
                np.zeros(12),
                0,
                0,
                region,
            )
        ],
        ("/cam/image_raw", "Image"): [
            (header(f.time_s), 360, 480, "rgb8", 0, 1440, f.colour()[..., ::-1].ravel()) for f in frames
        ],
        ("/imu", "Imu"): [
            (
                header(n / 200),
                types["geometry_msgs/msg/Quaternion"](0, 0, 0, 1),
                none,
                vector(0, 0.1, 0),
                none,
                vector(0, 0, 9.8),
                none,
            )
            for n in range(60)
        ],
    }
    with rosbag1.Writer(path) if ros1 else rosbag2.Writer(path, version=9, storage_plugin=plugin) as writer:
        for (topic, name), rows in content.items():
            connection = writer.add_connection(topic, name := f"sensor_msgs/msg/{name}", typestore=store)
            for row in rows:
                message = (store.serialize_ros1 if ros1 else store.serialize_cdr)(types[name](*row), name)
                writer.write(connection, 10**11 + row[0].stamp.nanosec, message)
    source = next(path.glob("*.mcap")) if kind == "mcap" else path
    recording = open_recording(f"{source}#/cam/image_raw")
    last = list(recording)[-1]
    assert (
        recording.calibrated
        and last.camera == CAMERA
        and last.time_s == pytest.approx(100 + frames[-1].time_s)
    )
    assert np.array_equal(last.colour(), frames[-1].colour())
    (tmp_path / "rig.yaml").write_text(
        "cam0:\n  T_cam_imu: [[1, 0, 0, 0.1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]\n"
    )
    samples, rig = load_imu(str(source), recording, None, [tmp_path / "rig.yaml"], Progress())
    assert len(samples) == 60 and samples.forces[0, 2] == 9.8 and rig.imu_from_camera.translation[0] == -0.1
