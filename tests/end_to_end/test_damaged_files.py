"""Cut and mutated files give a result or our own error, soon and in bounded memory."""

import base64
import contextlib
import itertools
import json
import re
import resource
import shutil
import struct
import time
from pathlib import Path

import cv2
import numpy as np
import PIL.Image
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st

from loc_server.service.http.geopose import GeoPoseRequest
from map_builder.placing.control_points import read_control_points
from map_builder.scans.reading import read_scans
from slam_core.earth.geoid import geoid_height_m
from slam_core.errors import AnchorSlamError
from slam_core.geometry.transforms import Rigid
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.annotations import Annotation
from slam_core.wire.jpeg import decompress
from slam_io.calibration.files import read_calibration
from slam_io.inertial.logs import load_imu, read_rig
from slam_io.logs.attitude import read_attitude
from slam_io.logs.gpmf import parse_gpmf
from slam_io.logs.gps import gps_track, read_gps
from slam_io.logs.poses import read_trajectory
from slam_io.masks.painting import read_mask
from slam_io.models.buildings import read_buildings
from slam_io.models.meshes import read_mesh
from slam_io.recordings.recording import UnreadableFrameError
from slam_io.recordings.sources import open_recording
from slam_lab.network.profiles import read_profile
from tests.slam_io.making import (
    Bag,
    Notes,
    gps9_payload,
    gradient,
    numbered,
    polycam_camera,
    put,
    record3d_metadata,
    scanner_app_frame,
    write_files,
    write_kitti_raw,
    write_sensor_logger,
    write_video,
)

EYE = np.eye(4).ravel().tolist()
MAX_KILOBYTES, MAX_CPU_S = 200_000, 10  # A file here takes a thousandth of each, unless a parser runs away.


def rows(pattern, count=4):
    return "".join(pattern.format(n=n) + "\n" for n in range(count))


def ply(kind):
    axes = "".join(f"property float {axis}\n" for axis in "xyz")
    return f"ply\nformat {kind} 1.0\nelement vertex 2\n{axes}end_header\n".encode()


PCD = "FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nCOUNT 1 1 1\nPOINTS 2\nDATA {}\n"
POINTS = struct.pack("<6f", 1, 2, 3, 4, 5, 6)
FILES = {
    "opencv.yaml": "%YAML:1.0\nimage_width: 640\nimage_height: 480\ncamera_matrix: !!opencv-matrix\n"
    "  data: [500, 0, 320, 0, 500, 240, 0, 0, 1]\ndistortion_coefficients:\n  data: [0.1, 0, 0, 0]\n"
    "binning_x: 1\nroi:\n  x_offset: 0\n  width: 640\n",
    "opencv.xml": "<s><camera_matrix><data>500 0 320 0 500 240 0 0 1</data></camera_matrix></s>",
    "kalibr.yaml": "cam0:\n  camera_model: ds\n  intrinsics: [-0.2, 0.58, 300, 300, 320, 240]\n"
    f"  resolution: [640, 480]\n  timeshift_cam_imu: 0.01\n  T_cam_imu: {EYE}\n",
    "maplab.yaml": "cameras:\n- camera:\n    image_width: 640\n    image_height: 480\n    intrinsics:\n"
    "      data: [500, 500, 320, 240]\n    distortion:\n      type: radial-tangential\n"
    f"      parameters:\n        data: [0.1, 0, 0, 0]\n  T_B_C:\n    data: {EYE}\n",
    "vins.yaml": "model_type: KANNALA_BRANDT\nimage_width: 640\nimage_height: 480\n"
    "projection_parameters:\n  mu: 300\n  mv: 300\n  u0: 320\n  v0: 240\n  k2: 0.01\n",
    "stella.yaml": "Camera:\n  model: perspective\n  fx: 500\n  fy: 500\n  cx: 320\n  cy: 240\n  k1: 0.1\n",
    "cameras.txt": "# cameras\n1 FOV 640 480 500 500 320 240 0.5\n",
    "calib.txt": "P0: 500 0 320 0 0 500 240 0 0 0 1 0\n",
    "tum.txt": "# timestamp tx ty tz qx qy qz qw\n" + rows("{n}.5 1.25 2 3 0 0 0 1"),
    "kitti/poses.txt": rows("1 0 0 {n} 0 1 0 0 0 0 1 0"),
    "kitti/times.txt": rows("{n}.1e-01"),
    "vins.csv": rows("140000000{n}000000000,1,2,3,1,0,0,0,"),
    "gps.csv": "time;latitude;longitude;height;true_heading\ns;deg;deg;ft;deg\n"
    + rows("2024-05-01T10:00:0{n}Z;48,1;11,{n};1.412,5;90"),
    "gps.gpx": "<gpx>"
    + rows('<trkpt lat="48" lon="11.{n}"><ele>5</ele><time>2024-05-01T10:00:0{n}Z</time></trkpt>')
    + "</gpx>",
    "gps.nmea": rows(
        "$GPGGA,10000{n}.00,4807.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,\n"
        "$GPRMC,10000{n}.00,A,4807.038,N,01131.000,E,0,0,010524,,"
    ),
    "gps.srt": rows("{n}\n00:00:0{n},000 --> 00:00:09,000\n[latitude: 47.{n}] [longitude: 8.0] H 3m\n"),
    "gps.gpmf": gps9_payload(),
    "imu.csv": "time,wx,wy,wz,ax,ay,az\n" + rows("0.{n:02d},0.1,0,0,0,9.8,0", 20),
    "points.csv": "image,x,y,lat,lon,height,accuracy\n" + rows("{n}.jpg,10.5,20,48,11,500,0.1"),
    "gcp_list.txt": "WGS84 UTM 33N\n" + rows("500000 5200000 5 10 20 {n}.jpg"),
    "points.json": '{"points": [{"position": {"latitude": 48, "longitude": 11, "altitude": 5}, '
    '"observations": [{"shot_id": "0.jpg", "projection": [0.1, 0.2]}]}]}',
    "houses.geojson": '{"features": [{"properties": {"name": "A", "height": "12 m"}, "geometry": '
    '{"type": "Polygon", "coordinates": [[[11, 48], [11.1, 48], [11, 48.1], [11, 48]]]}}]}',
    "mesh.obj": "mtllib mesh.mtl\nusemtl m\nv 0 0 0\nv 1 0 0\nv 0 1 0\nvt 0 0\nvt 1 1\nf 1/1 2/2 3/1\n",
    "mesh.mtl": "newmtl m\nmap_Kd -s 1 1 1 tum/0.png\n",
    "geoid.gtx": struct.pack(">4d2i4f", 40, 10, 10, 10, 2, 2, 40, 44, 48, 52),
    "tum/rgb.txt": "# time name\n0.0 0.png\n0.1 0.jpg\n",
    "nerf/transforms.json": '{"w": 64, "h": 48, "fl_x": 70, "cx": 32, "k1": 0.1, "frames": [{"file_path": '
    f'"../tum/0.png", "timestamp": 1.5, "transform_matrix": {np.eye(4).tolist()}}}]}}',
    "stray/odometry.csv": "timestamp, frame, x, y, z, qx, qy, qz, qw, fx, fy, cx, cy\n"
    + rows("5.{n}, {n}, 0, 0, 0, 0, 0, 0, 1, 90, 90, 48, 32", 3),
    "scanner/frame_00000.json": scanner_app_frame(Rigid(), 1.5)
    | {
        "hasGPS": True,
        "latitude": 48,
        "longitude": 11,
        "altitude": 5,
        "horizontalAccuracy": 9,
        "gpsTime": 1.7e9,
    },
    "keyframes/cameras/1500.json": polycam_camera(Rigid()),
    "record3d/metadata": record3d_metadata([Rigid()]) | {"frameTimestamps": [1.5]},
    "scans/scans.yaml": "translation: [0, 0, 0]\nquaternion: [0, 0, 0, 1]\nintrinsics: [60, 60, 32, 24]\n",
    "scans/list.txt": "0 a.pcd\n0 b.pcd\n0.1 c.ply\n0.1 d.bin\n0.1 e.png\n",
    "scans/a.pcd": PCD.format("ascii") + "1 2 3\n4 5 6\n",
    "scans/b.pcd": PCD.format("binary").encode() + POINTS,
    "scans/c.ply": ply("binary_little_endian") + POINTS,
    "scans/d.bin": POINTS + POINTS[:8],
    "link.toml": 'round_trip_ms = 50\ntrace = "trace.csv"\n',
    "trace.csv": "time,up_kbps,down_kbps\n" + rows("{n},500,900"),
}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """A sound file of every kind."""
    root = tmp_path_factory.mktemp("sound")
    write_files(root, FILES)
    put(root, "scanner/frame_00000.jpg", "keyframes/images/1500.jpg", "record3d/rgbd/0.jpg")
    Path(shutil.make_archive(root / "a", "zip", root / "record3d")).rename(root / "a.r3d")
    write_kitti_raw(root, "a_drive_1_sync").parent.rename(root / "day")
    rgbd = write_video(root / "rgbd.mp4", numbered(1))
    rgbd.write_bytes(rgbd.read_bytes() + b'{"intrinsicMatrix":[70,0,0,0,70,0,24,32,1]}')
    exif = PIL.Image.Exif()
    exif[0x0112] = 3
    exif[0x8769] = {0x9003: "2024:05:01 10:00:00", 0xA405: 28}
    exif[0x8825] = {1: "N", 2: (48.0, 7.0, 2.0), 3: "E", 4: (11.0, 0.0, 0.0), 6: 5.0, 16: "M", 17: 90.0}
    for suffix in ("png", "jpg", "tif"):
        PIL.Image.fromarray(gradient()).save(root / f"tum/0.{suffix}", exif=exif.tobytes())
    cv2.imwrite(str(root / "scans/e.png"), np.full((48, 64), 1000, np.uint16))
    write_video(root / "stray/rgb.mp4", numbered(3), tags={"creation_time": "2024-05-01T10:00:00Z"})
    bag = Bag().image("/cam/image", gradient()[:32, :32, 0], "mono8", (32, 32))
    bag.camera_info("/cam/camera_info", (32, 32), (30, 30, 16, 16)).write(root / "a.bag")
    trimesh.creation.box().export(root / "mesh.glb")
    times_s = np.arange(20) / 100
    sensors = {"Gyroscope": (0, 0.1, 0), "Accelerometer": (0, 0, 0), "Gravity": (0, -9.8, 0)}
    sensors |= {"Orientation": (0, 0, 0, 1), "Magnetometer": (20, -40, 5)}
    write_sensor_logger(root / "phone", "ios", "false", **{k: (times_s, v) for k, v in sensors.items()})
    AnnotationFile(root / "map").add([Annotation("label", np.zeros(3), "Hello")])
    reading = {
        "imageBytes": base64.b64encode((root / "tum/0.jpg").read_bytes()).decode(),
        "size": [64, 48],
        "imageOrientation": {"mirrored": False, "rotation": 90},
        "params": {"model": "FOV", "modelParams": [60, 60, 32, 24, 0.5]},
    }
    request = {"id": "a", "timestamp": 1, "sensorReadings": {"cameraReadings": [reading]}}
    (root / "geopose.json").write_text(json.dumps(request))
    return root


def camera(path):
    return read_calibration(path).for_images(640, 480)


def rig(path):
    return read_rig([path])


def frames(path):
    for frame in itertools.islice(open_recording(path), 5):
        with contextlib.suppress(UnreadableFrameError):
            assert frame.grey().shape == (frame.camera.height, frame.camera.width)


def folder_frames(path):
    frames(path.parent)


def polycam(path):
    frames(path.parents[1])


def kitti_raw(path):
    frames(next(folder for folder in path.parents if folder.name == "day"))


def imu(path):
    return load_imu("", open_recording(path.with_name("tum")), path, [path.with_name("kalibr.yaml")], Notes())


def phone(path):
    return imu(path.parent), read_attitude(path.parent)


def scans(path):
    return read_scans(path.with_name("list.txt"), None, open_recording(path.parent.with_name("tum")))


def control_points(path):
    return read_control_points(path, None, [open_recording(path.with_name("tum"))])


def geopose(path):
    return decompress(GeoPoseRequest.parse(path.read_bytes()).query().image)


def geopose_image(path):
    reading = {"imageBytes": base64.b64encode(path.read_bytes()).decode()}
    request = {"id": "a", "timestamp": 1, "sensorReadings": {"cameraReadings": [reading]}}
    return decompress(GeoPoseRequest.parse(json.dumps(request).encode()).query().image)


def gpmf(path):
    return gps_track(*parse_gpmf([(0, 1, path.read_bytes())])[:2], "")


def mesh(path):
    return read_mesh(path.with_suffix(".obj") if path.suffix == ".mtl" else path)


def geoid(path):
    return geoid_height_m(path, 45, 12)


def annotations(path):
    return AnnotationFile(path.with_name("map")).read()


def network(path):
    return read_profile(str(path))


READERS = {
    camera: "opencv.yaml opencv.xml kalibr.yaml maplab.yaml vins.yaml stella.yaml cameras.txt calib.txt",
    rig: "kalibr.yaml maplab.yaml",
    read_trajectory: "tum.txt kitti/poses.txt vins.csv",
    read_gps: "gps.csv gps.gpx gps.nmea gps.srt",
    gpmf: "gps.gpmf",
    read_attitude: "gps.csv",
    imu: "imu.csv",
    phone: "phone/Metadata.csv phone/Gravity.csv phone/Orientation.csv phone/Magnetometer.csv",
    control_points: "points.csv gcp_list.txt points.json",
    read_buildings: "houses.geojson",
    mesh: "mesh.obj mesh.mtl mesh.glb",
    geoid: "geoid.gtx",
    frames: "tum/0.jpg tum/0.png tum/0.tif stray/rgb.mp4 a.bag a.r3d rgbd.mp4",
    folder_frames: "tum/rgb.txt nerf/transforms.json stray/odometry.csv scanner/frame_00000.json "
    "record3d/metadata",
    polycam: "keyframes/cameras/1500.json",
    kitti_raw: "day/calib_cam_to_cam.txt day/calib_imu_to_velo.txt "
    "day/a_drive_1_sync/image_00/timestamps.txt day/a_drive_1_sync/oxts/data/0000000000.txt",
    read_mask: "tum/0.png",
    scans: " ".join([*(name for name in FILES if name.startswith("scans/")), "scans/e.png"]),
    geopose: "geopose.json",
    geopose_image: "tum/0.jpg",
    annotations: "map.annotations.json",
    network: "link.toml trace.csv",
}
CASES = [
    pytest.param(read, name, id=f"{read.__name__}-{name}")
    for read, names in READERS.items()
    for name in names.split()
]

TOKEN = re.compile(rb"[\w.+-]+|\[[^\[\]]*\]|\"[^\"]*\"|.", re.DOTALL)
ODD = [b"", b"0", b"-1", b"1e308", b"1e-320", b"nan", b"NaN", b"inf", b"9" * 400, b"2147483647", b"null"]
ODD += [b"[]", b"{}", b'"a"', b"[[1]]", b"\n", b",", b'"', b"#", b"\0", b"\xff" * 4, "²é".encode(), b"../"]


def cut(data, place, _):
    return data[:place]


def drop(data, place, number):
    return data[:place] + data[place + 1 + number :]


def overwrite(data, place, number):
    return data[:place] + bytes([number]) + data[place + 1 :]


def saturate(data, place, _):
    return data[:place] + b"\x7f\xff\xff\x7f" + data[place + 4 :]


def swap_token(data, place, number):
    tokens = TOKEN.findall(data) or [b""]
    tokens[place % len(tokens)] = ODD[number % len(ODD)]
    return b"".join(tokens)


def stretch(data, place, number):
    """A long run shows a parser whose time grows with its square."""
    run = data[place : place + 1 + number % 4]
    return data[:place] + run * (30_000 // max(len(run), 1)) + data[place:]


DAMAGE = st.sampled_from([cut, drop, overwrite, saturate, swap_token, swap_token, stretch])


def peak_kilobytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(("read", "name"), CASES)
def test_a_damaged_file_gives_a_result_or_our_error(root, read, name):
    path: Path = root / name
    sound = path.read_bytes()
    read(path)

    @settings(max_examples=25)
    @given(st.randoms(use_true_random=True), st.lists(DAMAGE, min_size=1, max_size=2))
    def holds(random, damages):
        data = sound
        for damage in damages:
            data = damage(data, random.randrange(len(data) + 1), random.randrange(256))
        path.write_bytes(data)
        started_s, peak = time.process_time(), peak_kilobytes()
        with contextlib.suppress(AnchorSlamError):
            read(path)
        assert peak_kilobytes() - peak < MAX_KILOBYTES and time.process_time() - started_s < MAX_CPU_S

    try:
        holds()
    finally:
        path.write_bytes(sound)
