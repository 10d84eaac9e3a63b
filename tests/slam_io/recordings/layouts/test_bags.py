import cv2
import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.runtime.progress import Progress
from slam_io.inertial.logs import load_imu
from slam_io.recordings.sources import open_recording
from slam_lab.scenes.altering import altered
from tests.slam_io.making import Bag, Notes, gradient, only_frame
from tests.support import CAMERA


def test_the_camera_and_the_gps_are_chosen_and_the_other_topics_named(tmp_path):
    bag = Bag().image("/a/mask", gradient(), "bgr8").image("/b/image", gradient(), "bgr8", time_s=2.0)
    for time_s, status, latitude in ((1.0, 0, 48.0), (2.0, -1, 10.0), (3.0, 0, 48.2)):
        state = bag.store.types["sensor_msgs/msg/NavSatStatus"](status, 1)
        bag.add("/fix", time_s, "NavSatFix", state, latitude, 11.0, 500.0, 4 * np.eye(3).ravel(), 2)
    (frame,) = recording = open_recording(bag.write(tmp_path / "a.bag"), progress=(said := Notes()))
    assert "using the topic /b/image, and not /a/mask" in said.text and recording.heights == "ellipsoid"
    assert (frame.gps.latitude_deg, frame.gps.accuracy_m) == pytest.approx((48.1, 2))


PICTURE = gradient()


GREY = cv2.cvtColor(PICTURE, cv2.COLOR_BGR2GRAY)


K, P, D = (100.0, 101.0, 31.5, 23.5), (90.0, 90.0, 30.0, 22.0), (0.1, 0.02, 0.0, 0.0)


@pytest.mark.parametrize(
    ("topic", "info", "camera"),
    [
        ("/cam/unrectified/image", {"p": P, "d": D}, Camera(64, 48, *K, D[:2])),
        ("/cam/image_rect_color", {"p": P, "d": D}, Camera(64, 48, *P)),
        ("/cam/image_raw", {"model": "kannala_brandt", "d": D}, Camera(64, 48, *K, D[:2], "fisheye")),
        (
            "/cam/image_raw",
            {"size": (320, 240), "k": (200, 202, 163.5, 107.5), "roi": (100, 60, 128, 96), "binning": 2},
            Camera(64, 48, *K),
        ),
    ],
)
def test_camera_info(tmp_path, topic, info, camera):
    bag = (
        Bag().image(topic, GREY, "mono8").camera_info("/cam/camera_info", **{"size": (64, 48), "k": K} | info)
    )
    assert only_frame(bag.write(tmp_path / "a.bag")).camera == camera


def test_an_unknown_lens_in_a_bag_is_refused(tmp_path):
    bag = Bag().image("/image", GREY, "mono8").camera_info("/camera_info", (64, 48), K, "ftheta", D)
    with pytest.raises(InputError, match="ftheta"):
        open_recording(bag.write(tmp_path / "a.bag"))


@pytest.fixture(scope="module")
def clip(visit, tmp_path_factory):
    return altered(visit, tmp_path_factory.mktemp("clip"), order=range(8))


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
