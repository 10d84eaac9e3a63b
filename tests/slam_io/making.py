"""Small inputs for the tests of the readers."""

import json
import struct
from datetime import UTC, datetime
from fractions import Fraction

import av
import cv2
import numpy as np
from rosbags import rosbag1
from rosbags.typesys import Stores, get_typestore

from slam_core.geometry.transforms import Rigid
from slam_core.runtime.progress import Progress
from slam_io.recordings.sources import open_recording

START = 1_770_000_000
"""A Unix time."""
ANDROID = {"com.android.version": "14"}


class Notes(Progress):
    def __init__(self):
        self.notes = []

    def note(self, message):
        self.notes.append(message)

    @property
    def text(self):
        return "\n".join(self.notes)


def numbered(count):
    """Pictures whose grey level is 20 times their number."""
    return [np.full((64, 96, 3), 20 * number % 256, np.uint8) for number in range(count)]


def write_video(path, pictures, rate=10, first_pts=0, tags=None, prepare=lambda stream: None):
    with av.open(str(path), "w", options={"movflags": "use_metadata_tags"}) as container:
        container.metadata.update(tags or {})
        stream = container.add_stream("libx264", rate=rate, options={"crf": "12", "preset": "ultrafast"})
        stream.height, stream.width = pictures[0].shape[:2]
        prepare(stream)
        for number, picture in enumerate(pictures):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), "bgr24")
            frame.pts, frame.time_base = number + first_pts, Fraction(1, rate)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def dated_clip(folder, stamp_s=START, tags=None, rotation_deg=0):
    """Two seconds of video with a creation time, opened."""
    tags = {"creation_time": datetime.fromtimestamp(stamp_s, UTC).isoformat()} | (tags or {})
    path = write_video(
        folder / "a.mp4", numbered(20), tags=tags, prepare=lambda s: s.set_display_rotation(rotation_deg)
    )
    return open_recording(path)


def only_frame(source, camera=None):
    (frame,) = open_recording(source, camera)
    return frame


class Bag:
    """A ROS 1 bag in the making. Rows are (topic, time, message)."""

    store = get_typestore(Stores.ROS1_NOETIC)

    def __init__(self):
        self.rows = []

    def add(self, topic, time_s, kind, *values):
        stamp = self.store.types["builtin_interfaces/msg/Time"](int(time_s), round(time_s % 1 * 1e9))
        header = self.store.types["std_msgs/msg/Header"](0, stamp, "")
        self.rows.append((topic, time_s, self.store.types[f"sensor_msgs/msg/{kind}"](header, *values)))
        return self

    def image(self, topic, pixels, encoding, size=(64, 48), big_endian=False, time_s=1.0):
        data = np.frombuffer(pixels.tobytes(), np.uint8)
        return self.add(
            topic, time_s, "Image", size[1], size[0], encoding, big_endian, pixels[0].nbytes, data
        )

    def camera_info(self, topic, size, k, model="plumb_bob", d=(), p=None, binning=0, roi=(0, 0, 0, 0)):
        fx, fy, cx, cy = k
        projection = np.zeros(12)
        projection[[0, 5, 2, 6]] = p or k
        region = self.store.types["sensor_msgs/msg/RegionOfInterest"](*roi[:2], roi[3], roi[2], False)
        matrices = np.array(d, float), np.array([fx, 0, cx, 0, fy, cy, 0, 0, 1.0]), np.zeros(9), projection
        return self.add(
            topic, 1.0, "CameraInfo", size[1], size[0], model, *matrices, binning, binning, region
        )

    def imu(self, topic, time_s, rate, force):
        vector, none = self.store.types["geometry_msgs/msg/Vector3"], np.zeros(9)
        level = self.store.types["geometry_msgs/msg/Quaternion"](0, 0, 0, 1)
        return self.add(topic, time_s, "Imu", level, none, vector(*rate), none, vector(*force), none)

    def write(self, path):
        with rosbag1.Writer(path) as writer:
            kinds = {topic: message.__msgtype__ for topic, _, message in self.rows}
            links = {
                topic: writer.add_connection(topic, kind, typestore=self.store)
                for topic, kind in kinds.items()
            }
            for topic, time_s, message in sorted(self.rows, key=lambda row: row[1]):
                writer.write(
                    links[topic], round(time_s * 1e9), self.store.serialize_ros1(message, kinds[topic])
                )
        return path


def unlike(first, second):
    return np.abs(first.astype(int) - second).mean()


def gradient():
    """A 64x48 colour picture that no turn or mirror leaves the same."""
    rows, columns = np.indices((48, 64))
    return np.dstack([40 + 3 * columns, 30 + 4 * rows, 220 - 2 * columns - rows]).astype(np.uint8)


def gpmf_item(key, kind, size, data):
    return struct.pack(">4scBH", key, kind, size, len(data) // size) + data + bytes(-len(data) % 4)


def gps9_payload():
    """Two samples, of which the second has no fix."""
    scales = struct.pack(">9i", 10**7, 10**7, 1000, 1000, 100, 1, 1000, 100, 1)
    samples = b"".join(
        struct.pack(">7i2H", -338_500_000, 1_512_000_000, 42_500, 0, 0, 8766, 3_600_000, 150, fix)
        for fix in (3, 0)
    )
    items = [(b"GPSA", b"F", 4, b"MSLV"), (b"SCAL", b"l", 4, scales), (b"GPS9", b"?", 32, samples)]
    stream = gpmf_item(b"STRM", b"\0", 4, b"".join(gpmf_item(*item) for item in items))
    return gpmf_item(b"DEVC", b"\0", 4, stream)


def write_sensor_logger(folder, platform, standardised, **sensors):
    """Each sensor is (times, rows). Orientation's rows are quaternions."""
    folder.mkdir(exist_ok=True)
    if platform:
        (folder / "Metadata.csv").write_text(
            f'version,device name,platform,standardisation\n3,"iPhone14,2",{platform},{standardised}\n'
        )
    for name, (times_s, rows) in sensors.items():
        columns = "qx,qy,qz,qw" if name == "Orientation" else "x,y,z"
        rows = np.broadcast_to(rows, (len(times_s), columns.count(",") + 1))
        lines = [
            ",".join([str(round(t * 1e9)), *map(str, row)]) for t, row in zip(times_s, rows, strict=True)
        ]
        (folder / f"{name}.csv").write_text("\n".join([f"time,{columns}", *lines]))
    return folder


def put(root, *names, dtype=np.uint8):
    """Write a black 64x48 image under each name."""
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        cv2.imencode(name[name.rindex(".") :], np.zeros((48, 64), dtype))[1].tofile(root / name)


def write_files(root, files):
    """Write each text or bytes under its name, and anything else as JSON."""
    for name, content in files.items():
        content = content if isinstance(content, str | bytes) else json.dumps(content)
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return root


def texture(width, height, seed=0):
    """A pale colour picture that is full of corners."""
    cells = np.random.default_rng(seed).integers(0, 120, (height // 4, width // 4, 1)) + (130, 100, 110)
    return cv2.GaussianBlur(cv2.resize(cells.astype(np.uint8), (width, height), interpolation=0), (3, 3), 0)


def arkit_matrix(pose):
    """A world-from-camera pose in ARKit's camera axes: y up and z backwards."""
    return pose.matrix * (1, -1, -1, 1)


def scanner_app_frame(pose, time_s, fx=70):
    return {
        "time": time_s,
        "intrinsics": [fx, 0, 30, 0, 71, 22, 0, 0, 1],
        "cameraPoseARFrame": arkit_matrix(pose).ravel().tolist(),
    }


def polycam_camera(pose, fx=70):
    matrix = {f"t_{row}{column}": value for (row, column), value in np.ndenumerate(arkit_matrix(pose)[:3])}
    return {"fx": fx, "fy": 71, "cx": 30, "cy": 22, "width": 64, "height": 48} | matrix


def record3d_metadata(poses):
    rows = [[*Rigid.from_matrix(arkit_matrix(pose)).quaternion, *pose.translation] for pose in poses]
    return {"w": 64, "h": 48, "fps": 20, "K": [70, 0, 0, 0, 71, 0, 30, 22, 1], "poses": rows}


def write_kitti_raw(root, drive="2011_09_26_drive_0001_sync"):
    """Three frames, 1.112 m apart, heading north. The IMU is 1 m behind camera 00, and 02 is 0.1 m left."""
    drive = root / "2011_09_26" / drive
    put(drive, *(f"image_0{camera}/data/{n:010d}.png" for camera in (0, 2) for n in range(3)))
    stamps = "".join(f"2011-09-26 13:00:00.{n}00000000\n" for n in range(3))
    write_files(drive, {f"{sensor}/timestamps.txt": stamps for sensor in ("image_00", "image_02", "oxts")})
    for n in range(3):
        record = f"49.0000{n} 8.0 110.0 0 0 {np.pi / 2}" + " 0" * 17 + " 0.5 0.1 4 10 4 4 0\n"
        write_files(drive, {f"oxts/data/{n:010d}.txt": record})
    identity = "1 0 0 0 1 0 0 0 1"
    calibrations = {
        "calib_cam_to_cam.txt": "calib_time: 09-Jan-2012\nS_00: 64 48\nK_00: 80 0 31 0 80 23 0 0 1\n"
        f"D_00: -0.3 0.1 0 0 0\nR_00: {identity}\nT_00: 0 0 0\nS_rect_00: 64 48\nR_rect_00: {identity}\n"
        "P_rect_00: 70 0 30 0 0 70 22 0 0 0 1 0\nS_rect_02: 64 48\nP_rect_02: 70 0 30 7 0 70 22 0 0 0 1 0\n",
        "calib_velo_to_cam.txt": "R: 0 -1 0 0 0 -1 1 0 0\nT: 0 0 0\n",
        "calib_imu_to_velo.txt": f"R: {identity}\nT: -1 0 0\n",
    }
    write_files(drive.parent, calibrations)
    return drive
