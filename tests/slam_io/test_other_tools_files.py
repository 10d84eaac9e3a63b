"""Control points, heights, meshes and reference trajectories, as their own tools write them."""

import json
import os
import struct
import subprocess
import sys

import numpy as np
import PIL.Image
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from map_builder.conversion.colmap import read_model
from map_builder.placing.control_points import read_control_points
from map_builder.placing.georeferencing import Georeferencing
from slam_core.earth.crs import Projection
from slam_core.earth.geodesy import Geodetic
from slam_core.earth.geoid import geoid_height_m, installed_geoid
from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid
from slam_io.models.meshes import read_mesh
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import Notes
from tests.support import ROOT, cli, refusal

OPENSFM = {
    "points": [
        {
            "position": {"latitude": 0, "longitude": 15, "altitude": 5},
            "observations": [{"shot_id": "a b.jpg", "projection": [-21.5 / 64, -3.5 / 64]}],
        },
        {"observations": []},
    ]
}


@pytest.mark.parametrize(
    "text",
    [
        "WGS84\n15 0 5 10 20 a b.jpg\n",
        "EPSG:4326\n15\t0\t5\t10\t20\ta b.jpg\tgcp1\textra\n",
        "WGS84 UTM 33N\n# a comment\n500000 0 5 10 20 A B.JPG gcp1\n",
        "+proj=utm +zone=33 +south +datum=WGS84 +units=m +no_defs\n500000 10000000 5 10 20 a b.jpg\n",
        json.dumps(OPENSFM),
    ],
)
def test_control_points_of_opendronemap_and_opensfm(tmp_path, text):
    """Their pixels are those of the stored picture, which here lies on its side."""
    (exif := PIL.Image.Exif())[0x0112] = 6
    PIL.Image.new("L", (64, 48)).save(tmp_path / "a b.jpg", exif=exif)
    (tmp_path / "points").write_text(text)
    (point,) = read_control_points(tmp_path / "points", None, [open_recording(tmp_path)])
    assert np.allclose(point.position, (0, 15, 5)) and point.picks[0].view.lower() == "a b.jpg"
    assert point.picks[0].pixel == pytest.approx((27, 10))


def test_an_image_named_like_a_comment_is_not_dropped(tmp_path):
    (tmp_path / "points").write_text("image,x,y,lat,lon,height\n#1.jpg,1,2,50,10,5\n2.jpg,1,2,50,10,5\n")
    assert len(read_control_points(tmp_path / "points", None)[0].picks) == 2


@pytest.mark.parametrize(
    ("system", "height_m", "heights"),
    [
        ("EPSG:2263+5703", 30, "sea level"),
        ("EPSG:2263+6360", 9.144, "sea level"),
        ("EPSG:2263", 9.144, "unknown"),
    ],
)
def test_heights_have_the_vertical_systems_unit(system, height_m, heights):
    projection, grid = Projection(system), np.array([[990_000.0, 210_000, 30]])
    assert (
        projection.to_wgs84(grid)[0, 2] == pytest.approx(height_m, abs=1e-3) and projection.heights == heights
    )
    assert np.allclose(projection.from_wgs84(projection.to_wgs84(grid)), grid)


def test_a_geoid_grid_is_found_and_interpolated(tmp_path, monkeypatch):
    (folder := tmp_path / 'my "grids", 1').mkdir()
    grid = folder / "egm96_15.gtx"
    grid.write_bytes(struct.pack(">4d2i4f", 40, 10, 10, 10, 2, 2, 40, 44, 48, 52))
    monkeypatch.setenv("PROJ_DATA", str(folder))
    assert installed_geoid() == grid and geoid_height_m(grid, 45, 12.5) == pytest.approx(45)
    with pytest.raises(InputError, match="covers it"):
        geoid_height_m(grid, 5, 12.5)


@pytest.mark.parametrize(
    "name",
    [
        "../textures/my wall.png",
        "..\\Textures\\My Wall.PNG",
        "C:\\work\\my wall.png",
        "-s 1 1 1 ../textures/my wall.png",
        "gone.png",
    ],
)
def test_an_objs_texture_is_found_beside_its_folder(tmp_path, name):
    for folder in ("source", "textures"):
        (tmp_path / folder).mkdir()
    PIL.Image.new("RGB", (8, 8), "red").save(tmp_path / "textures/my wall.png")
    (tmp_path / "source/a.mtl").write_text(f"newmtl m\nmap_Kd {name}\n")
    (tmp_path / "source/a.obj").write_text(
        "mtllib a.mtl\nusemtl m\nv 0 0 0\nv 1 0 0\nv 0 1 0\nvt 0 0\nvt 1 0\nvt 0 1\nf 1/1 2/2 3/3\n"
    )
    mesh = read_mesh(tmp_path / "source/a.obj", said := Notes())
    assert "gone.png" in said.text if name == "gone.png" else mesh.textures[0][0, 0].tolist() == [0, 0, 255]


def test_compressed_gltf_is_decoded_or_refused_by_name(tmp_path):
    (tmp_path / "a.glb").write_bytes(
        data := trimesh.creation.box((1, 2, 3)).export(file_type="glb", extension_draco=True)
    )
    assert b"KHR_draco" in data and np.ptp(read_mesh(tmp_path / "a.glb").vertices, axis=0) == pytest.approx(
        [1, 2, 3], abs=1e-3
    )
    (tmp_path / "a.gltf").write_text('{"extensionsRequired": ["EXT_meshopt_compression"]}')
    with pytest.raises(InputError, match="EXT_meshopt_compression"):
        read_mesh(tmp_path / "a.gltf")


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


def test_compiled_code_runs_with_no_writable_cache(tmp_path):
    """Even root cannot make a folder where a file is."""
    (tmp_path / "__pycache__").touch()
    (tmp_path / "loop.py").write_text(
        "from slam_core.runtime.jit import compiled\n@compiled\ndef f(x):\n    return x + 1\nprint(f(1))\n"
    )
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "__pycache__"))
    environment = os.environ | nowhere | {"PYTHONPATH": str(ROOT)}
    assert subprocess.check_output([sys.executable, tmp_path / "loop.py"], env=environment).strip() == b"2"


def test_an_obj_as_windows_saves_it(tmp_path):
    PIL.Image.new("RGB", (8, 8), "red").save(tmp_path / "façade.png")
    (tmp_path / "a.mtl").write_text("newmtl m\r\nmap_Kd façade.png\r\n", "cp1252")
    shape = "mtllib a.mtl\nusemtl m\nv 0 0 0\nv 1 0 0\nv 0 1 0\nvt 0 0\nvt 1 1\nf 1/1 2/2 3/1\n"
    (tmp_path / "a.obj").write_text(shape, "utf-8-sig")
    assert read_mesh(tmp_path / "a.obj").textures[0][0, 0].tolist() == [0, 0, 255]


def test_control_points_in_images_that_are_not_there_are_named(tmp_path):
    PIL.Image.new("L", (64, 48)).save(tmp_path / "a.jpg")
    (tmp_path / "points").write_text("EPSG:4326+6360\n15 0 100 1 2 a.jpg\n15 0 100 1 2 b.jpg\n")
    (point,) = read_control_points(tmp_path / "points", None, [open_recording(tmp_path)], said := Notes())
    assert "'b.jpg'" in said.text and point.heights == "sea level"
    assert point.position[2] == pytest.approx(30.48, abs=1e-3)


@pytest.mark.parametrize(
    ("given", "heights", "height_m"),
    [({}, "sea level", 145), ({}, "ellipsoid", 100), ({"height_offset_m": 7}, "sea level", 107)],
)
def test_a_map_gets_ellipsoidal_heights(tmp_path, monkeypatch, given, heights, height_m):
    (tmp_path / "egm08_25.gtx").write_bytes(struct.pack(">4d2i4f", 40, 10, 10, 10, 2, 2, 40, 44, 48, 52))
    monkeypatch.setenv("PROJ_DATA", str(tmp_path))
    frame = Georeferencing(**given).earth_frame(Geodetic(45, 12.5, 100), heights, Notes())
    assert frame.heights == "ellipsoid" and frame.origin.height_m == pytest.approx(height_m)


@pytest.mark.parametrize("name", ["my photo 1.jpg", os.fsdecode(b"caf\xe9.jpg")])
def test_a_colmap_text_model_may_name_any_file(tmp_path, name):
    (tmp_path / "cameras.txt").write_text("1 PINHOLE 64 48 60 60 32 24\n")
    (tmp_path / "images.txt").write_bytes(os.fsencode(f"1 1 0 0 0 0 0 0 1 {name}\n\n"))
    (tmp_path / "points3D.txt").touch()
    assert list(read_model(tmp_path)) == [name]
