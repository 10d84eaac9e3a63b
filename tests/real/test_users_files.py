import csv
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from anchorslam import Locator, open_recording
from map_builder.conversion.colmap import read_model
from slam_core.earth.geodesy import GpsFix
from slam_core.maps.store import MapStore
from slam_io.calibration.files import read_calibration
from slam_io.logs.attitude import read_attitude
from slam_io.logs.gps import read_gps
from slam_io.recordings.images.photos import Photo
from slam_lab.servers import serving
from tests.support import cli, distance, node_examples


@pytest.mark.parametrize(
    ("name", "fx", "lens"),
    [
        ("formats/calibration/opencv.yml", 535.916, "radtan"),
        ("formats/calibration/ros.yaml", 831.561, "radtan"),
        ("formats/calibration/orbslam3.yaml", 517.306, "radtan"),
        ("formats/calibration/kalibr-euroc.yaml", 458.654, "radtan"),
        ("formats/calibration/kalibr-fisheye.yaml", 190.978, "fisheye"),
        ("formats/colmap-3-text/cameras.txt", 1847.53, "radtan"),
        ("euroc-mh05/mav0/cam0/sensor.yaml", 458.654, "radtan"),
        ("kitti-00/calib.txt", 718.856, "radtan"),
    ],
)
def test_calibrations(data, name, fx, lens):
    calibration = read_calibration(data / name)
    assert calibration.pinhole[0] == pytest.approx(fx, abs=1e-3) and calibration.lens == lens


def test_logs_and_an_old_colmap_model(data):
    nmea, gpx = read_gps(data / "formats/gps/receiver.nmea"), read_gps(data / "formats/gps/drive.gpx")
    assert nmea.rows[0, :3] == pytest.approx([48.196024, 11.619453, 542.194])
    assert nmea.times_s[0] == pytest.approx(1602074797.6, abs=0.01)
    assert len(gpx.times_s) > 50 and gpx.heights == "sea level"
    by_field, by_phone = (
        read_attitude(data / "formats/sensor-logger" / name) for name in ("", "Orientation.csv")
    )
    assert np.allclose(by_field.rotations[0], by_phone.rotations[0], atol=0.06)
    assert next(iter(read_model(data / "formats/colmap-3-text").values()))[0].cx == 959


@pytest.fixture(scope="module")
def street(data, tmp_path_factory):
    """A map of lund without every fourth photo, and those photos."""
    folder = tmp_path_factory.mktemp("lund")
    for number, photo in enumerate(sorted((data / "lund").glob("*.jpg"))):
        (kind := folder / ("left-out" if number % 4 == 3 else "photos")).mkdir(exist_ok=True)
        shutil.copy(photo, kind)
    cli("map", "build", folder / "photos", "--out", folder / "map")
    return folder


def metres_from(street, photo, latitude, longitude):
    origin = MapStore(street / "map").manifest.frame.origin
    return np.linalg.norm(
        (origin.locate(Photo.open(photo).gps) - origin.locate(GpsFix(latitude, longitude)))[:2]
    )


def test_left_out_photos_localize_near_their_own_gps(street):
    views = MapStore(street / "map").views()
    assert len(views) >= 20 and min(-view.world_from_camera.rotation[2, 1] for view in views) > 0.95
    cli("localize", street / "left-out", "--map", street / "map", "--out", street / "poses.txt")
    rows = list(csv.DictReader((street / "poses.wgs84.csv").open()))
    misses = [
        metres_from(
            street, street / "left-out" / row["image"], float(row["latitude"]), float(row["longitude"])
        )
        for row in rows
    ]
    assert len(misses) == 7 and max(misses) <= 10, misses


def test_the_real_geopose_client(street):
    examples, photo = node_examples(), street / "left-out/12.jpg"
    bundle = [
        "geopose.mjs",
        "--bundle",
        "--platform=node",
        "--format=esm",
        f"--outfile={street / 'client.mjs'}",
    ]
    subprocess.run(["node_modules/.bin/esbuild", *bundle], cwd=examples, check=True, capture_output=True)
    fix = Photo.open(photo).gps
    with serving(street / "map", "--http", "127.0.0.1:0") as running:
        url = "http://{}/localize/geopose".format(re.search(r"http on (\S+),", running.banner)[1])
        arguments = map(str, [url, photo, 1024, 768, 900, fix.latitude_deg, fix.longitude_deg])
        done = subprocess.run(
            ["node", street / "client.mjs", *arguments],
            capture_output=True,
            text=True,
            check=True,
            timeout=60,
        )
    pose = json.loads(done.stdout.splitlines()[-1])["geopose"]
    east, north, _ = Rotation.from_quat([pose["quaternion"][axis] for axis in "xyzw"]).apply([1, 0, 0])
    assert metres_from(street, photo, pose["position"]["lat"], pose["position"]["lon"]) <= 10
    assert np.degrees(np.arctan2(east, north)) == pytest.approx(-17, abs=12), (
        "the street runs north-north-west"
    )


def test_photos_localize_with_no_gps_too(street):
    """One of the seven lies in a gap of 17 m between views. It may be refused."""
    locator = Locator(street / "map")
    fixes = [
        [locator.localize(frame.grey(), frame.camera, prior).fix for prior in (None, frame.prior)]
        for frame in open_recording(street / "left-out")
    ]
    gaps = [distance(alone.world_from_camera, aided.world_from_camera) for alone, aided in fixes if alone]
    assert len(gaps) >= 6 and max(gaps) < 1


def test_the_scale_is_carried_across_the_gap(street):
    """In the map of all 29 photos, 15 and 17 are 1.5 times as far apart as 11 and 13."""
    poses = {view.name[:2]: view.world_from_camera for view in MapStore(street / "map").views()}
    assert distance(poses["15"], poses["17"]) / distance(poses["11"], poses["13"]) == pytest.approx(
        1.5, abs=0.15
    )
