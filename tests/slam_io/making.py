"""Small inputs for the tests of the readers."""

import struct
from fractions import Fraction

import av
import numpy as np
from rosbags import rosbag1
from rosbags.typesys import Stores, get_typestore

from slam_core.runtime.progress import Progress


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
