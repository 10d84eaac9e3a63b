"""Maps that are placed on the Earth: building, tracking and annotating in latitude and longitude."""

import csv
import json
import shutil

import numpy as np
import pytest

from slam_core.earth.geodesy import Geodetic
from slam_core.geometry.transforms import Similarity, rotation_exp
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.store import MapStore
from slam_io.logs.poses import read_trajectory
from slam_lab.servers import serving
from tests.support import cli, refusal, track

ORIGIN = Geodetic(48.2, 11.6, 500.0)


def test_a_gpx_track_on_its_own_clock_places_a_map(survey, tmp_path):
    truth = read_trajectory(survey / "groundtruth.txt")
    scaled = truth.moved(Similarity(40.0, rotation_exp(np.array([0, 0, 1.0]))))
    point = '<trkpt lat="{}" lon="{}"><ele>{}</ele><time>2024-05-01T10:00:{:05.2f}Z</time></trkpt>'
    points = (
        point.format(*place, time_s)
        for place, time_s in zip(ORIGIN.from_enu(scaled.positions), truth.times_s, strict=True)
    )
    (tmp_path / "walk.gpx").write_text(f"<gpx><trk><trkseg>{''.join(points)}</trkseg></trk></gpx>")
    output = cli(
        "map",
        "build",
        survey,
        "--poses",
        survey / "groundtruth.txt",
        "--gps",
        tmp_path / "walk.gpx",
        "--out",
        tmp_path / "map",
    )
    assert "taken to start together" in output and "above sea level" in output
    store = MapStore(tmp_path / "map")
    assert store.manifest.frame.origin.geo_pose(
        store.views()[0].world_from_camera
    ).heading_deg == pytest.approx(360 - 55 - 57.3, abs=0.5)


def test_tracking_on_the_earth_writes_csv_and_geojson(utm_map, visit, tmp_path):
    (tmp_path / "log.csv").write_text(
        "time;lat;lon;magnetic_heading\n0;46,9535;15,0;350\n1;46,9535;15,0;350\n"
    )
    with serving(utm_map) as running:
        track(
            visit,
            tmp_path,
            "--server",
            running.address,
            "--duration",
            0.3,
            "--gps",
            tmp_path / "log.csv",
            "--compass",
            tmp_path / "log.csv",
        )
    first = next(csv.DictReader((tmp_path / "final.wgs84.csv").open()))
    assert [float(first[name]) for name in ("height_m", "heading_deg", "pitch_deg")] == pytest.approx(
        [448.4, 352, -10], abs=0.15
    )
    assert first["height_above"] == "ellipsoid"
    point = json.loads((tmp_path / "final.geojson").read_text())["features"][0]["geometry"]["coordinates"]
    assert (
        point[:2]
        == [float(first["longitude"]), float(first["latitude"])]
        == pytest.approx([14.999987, 46.953517], abs=2e-6)
    )


def test_buildings_and_labels_by_latitude_and_longitude(utm_map, tmp_path):
    folder = shutil.copytree(utm_map, tmp_path / "map")
    ring = [[15.0, 46.9536], [15.0001, 46.9536], [15.0001, 46.9537], [15.0, 46.9536]]
    feature = {
        "geometry": {"type": "Polygon", "coordinates": [ring]},
        "properties": {"height": "12 m", "name": "Hall"},
    }
    (tmp_path / "houses.geojson").write_text(json.dumps({"features": [feature]}))
    cli("annotate", folder, "--model", tmp_path / "houses.geojson")
    cli("annotate", folder, "--geo", "46.9536,15.0", "--label", "Door")
    hall, door = AnnotationFile(folder).read()
    assert len(hall.edges) == 9 and np.ptp(hall.vertices[:, 2]) == pytest.approx(12, abs=0.01)
    assert np.allclose(hall.vertices[0, :2], door.vertices[0, :2], atol=0.01)
    assert "swapped" in refusal("annotate", folder, "--geo", "15.0,46.9536", "--label", "Door")
