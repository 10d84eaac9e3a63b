"""`map build`, `map extend` and COLMAP models, on the rendered room."""

import json
import shutil

import cv2
import numpy as np
import pycolmap
import pytest
import trimesh

from map_builder.building.build import MapBuilder
from map_builder.building.settings import BuildSettings
from slam_core.features.sift import SIFT
from slam_core.geometry.rays import lift, rays_to
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.store import MapStore
from slam_core.rendering.renderer import Renderer
from slam_core.runtime.progress import Progress
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.scenes import places
from slam_lab.scenes.altering import altered
from slam_lab.scenes.filming import walk
from tests.support import CAMERA, UTM_SHIFT, cli, figures, onto_truth, refusal


@pytest.fixture(scope="module")
def short(survey, tmp_path_factory):
    return altered(survey, tmp_path_factory.mktemp("short"), order=range(4, 13))


def pixel_of(sequence, row, point):
    pose = read_trajectory(sequence / "groundtruth.txt").pose(row)
    return "{:.2f},{:.2f}".format(*CAMERA.pixels(rays_to(pose.inverse().apply(np.array([point]))))[0])


def test_points_lie_on_the_walls_and_up_is_found(room_map):
    store = MapStore(room_map)
    points = store.reconstruction().points
    north_wall = points[(points[:, 1] > 2.3) & (np.abs(points[:, 0]) < 2.5) & (points[:, 2] > 0.3)]
    assert np.median(np.abs(north_wall[:, 1] - 2.5)) < 0.01 and store.manifest.frame.up[2] > 0.999


def test_info_in_words_in_json_and_as_a_picture(room_map, tmp_path):
    facts = json.loads(cli("map", "info", room_map, "--json"))
    assert (
        facts["points"] > 1000
        and facts["cells"] == 1
        and facts["bytes"] > 0
        and facts["views"] > 20
        and not facts["georeferenced"]
    )
    assert "weak areas" in cli("map", "info", room_map, "--picture", tmp_path / "above.png")
    assert cv2.imread(str(tmp_path / "above.png")).std() > 5


def test_structure_from_motion_says_that_its_scale_is_arbitrary_and_names_strays(short, tmp_path):
    noise = np.random.default_rng(0).integers(0, 255, (45, 60, 3), np.uint8)
    source = altered(
        short, tmp_path / "source", lambda row, image: cv2.resize(noise, (480, 360)) if row == 8 else image
    )
    assert "scale is arbitrary" in cli("map", "build", source, "--out", tmp_path / "map")
    assert onto_truth(tmp_path / "map", short)[1] < 0.005
    assert json.loads(cli("map", "info", tmp_path / "map", "--json"))["unregistered"] == ["rgb/000008.jpg"]


def test_a_known_distance_sets_the_scale(short, tmp_path):
    ends = [f"000008:{pixel_of(short, 4, (x, 2.5, 1.6))}" for x in (-1.8, 0.2)]
    cli("map", "build", short, "--distance", *ends, 2.0, "--out", tmp_path / "map")
    assert onto_truth(tmp_path / "map", short)[0].scale == pytest.approx(1, abs=0.01)


def test_control_points_place_the_map_and_a_blunder_fails_it(short, tmp_path):
    marks = [(-1.8, 2.5, 1.9), (0.1, 2.5, 1.8), (-1.1, 1.5, 0.8), (0.1, 1.35, 0.5)]

    def build(run, error):
        places_ = UTM_SHIFT + marks + np.outer([0, 1, 0, -1], error)
        rows = [
            f"{row + 4:06d}.jpg,{pixel_of(short, row, mark)},{','.join(map(str, place))},0.02"
            for mark, place in zip(marks, places_, strict=True)
            for row in (2, 6)
        ]
        (tmp_path / "marks.csv").write_text("\n".join(["image,x,y,easting,northing,height,accuracy", *rows]))
        return run(
            "map",
            "build",
            short,
            "--control-points",
            tmp_path / "marks.csv",
            "--crs",
            "EPSG:32633",
            "--out",
            tmp_path / "map",
        )

    assert "control points" in build(refusal, (2.0, 1.0, 0))
    assert "4 of 4 control points agree" in build(cli, (0, 0, 0))
    fit, _ = onto_truth(tmp_path / "map", short)
    assert fit.scale == pytest.approx(1, abs=0.01) and Rigid(fit.rotation).angle_deg < 0.5


def test_inverted_or_unrelated_poses_are_noticed(short, tmp_path):
    truth = read_trajectory(short / "groundtruth.txt")
    Trajectory.of((t, truth.pose(n).inverse()) for n, t in enumerate(truth.times_s)).write(
        tmp_path / "inverted.txt"
    )
    Trajectory(truth.times_s + 99, truth.rotations, truth.positions).write(tmp_path / "later.txt")
    assert "seem to be camera-from-world" in refusal(
        "map", "build", short, "--poses", tmp_path / "inverted.txt", "--out", tmp_path / "map"
    )
    assert "same clock" in refusal(
        "map", "build", short, "--poses", tmp_path / "later.txt", "--out", tmp_path / "map"
    )


def test_a_map_at_utm_coordinates_is_as_accurate_as_at_the_origin(short, visit, tmp_path):
    few, errors = altered(visit, tmp_path / "few", order=range(0, 90, 15)), []
    for shift in (Similarity(), Similarity(translation=UTM_SHIFT)):
        MapBuilder(tmp_path / "map", BuildSettings(surface=None)).build(
            open_recording(short), read_trajectory(short / "groundtruth.txt").moved(shift)
        )
        cli("localize", few, "--map", tmp_path / "map", "--out", tmp_path / "poses.txt")
        read_trajectory(tmp_path / "poses.txt").moved(shift.inverse()).write(tmp_path / "poses.txt")
        errors.append(figures(tmp_path / "poses.txt", few)["median_m"])
    assert errors[0] < 0.005 and errors[1] == pytest.approx(errors[0], abs=2e-4)
    cli("map", "export", tmp_path / "map", "--out", tmp_path / "cloud.ply")
    assert np.array_equal(
        trimesh.load(tmp_path / "cloud.ply").vertices, MapStore(tmp_path / "map").reconstruction().points
    )


def test_an_interrupted_build_resumes(short, tmp_path, monkeypatch):
    class Interrupting(Progress):
        def over(self, items, label, total=None):
            if label == "Matching views":
                raise KeyboardInterrupt
            return items

    poses = read_trajectory(short / "groundtruth.txt")
    with pytest.raises(KeyboardInterrupt):
        MapBuilder(tmp_path / "map", BuildSettings(surface=None), progress=Interrupting()).build(
            open_recording(short), poses
        )
    monkeypatch.setattr(SIFT, "extract", None)
    assert (
        MapBuilder(tmp_path / "map", BuildSettings(surface=None)).build(open_recording(short), poses).points
        > 500
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["map", "map.report.html"]


@pytest.mark.parametrize("kind", ["colmap", "colmap-text", "before rigs"])
def test_colmap_models_go_out_and_come_back_in_the_same_frame(map_of, short, tmp_path, kind):
    cli(
        "map",
        "export",
        map_of(short),
        "--out",
        tmp_path / "model",
        "--format",
        kind.replace("before rigs", "colmap-text"),
    )
    if kind == "before rigs":
        for name in ("rigs.txt", "frames.txt"):
            (tmp_path / "model" / name).unlink()
    model = pycolmap.Reconstruction(tmp_path / "model")
    assert model.cameras[1].principal_point_x == 240 and model.compute_mean_reprojection_error() < 0.4
    cli("map", "import", tmp_path / "model", "--images", short, "--out", tmp_path / "map")
    before = MapStore(map_of(short)).views()
    after = MapStore(tmp_path / "map").views()
    assert after[0].camera == CAMERA
    assert np.allclose(
        [view.world_from_camera.matrix for view in after], [view.world_from_camera.matrix for view in before]
    )


def test_extending_keeps_the_frame_and_the_annotations(map_of, short, film, tmp_path):
    old = shutil.copytree(map_of(short), tmp_path / "old")
    cli("annotate", old, "--at", "1,2,3", "--label", "stays")
    manifest = old / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"cell_size": 40.0}))
    path = walk([(-0.3, -0.9, 1.4, 5, -8), (0.5, -0.5, 1.6, 50, -10), (0.2, -1.2, 1.5, 100, -8)], 12, fps=4)
    cli("map", "extend", old, film.record(tmp_path / "later", path), "--out", tmp_path / "new")
    before, after = MapStore(old).views(), MapStore(tmp_path / "new").views()
    assert np.allclose(
        [view.world_from_camera.matrix for view in after[: len(before)]],
        [view.world_from_camera.matrix for view in before],
    )
    assert len(after) == len(before) + 12 and np.allclose(
        after[-1].world_from_camera.translation, path.positions[-1], atol=0.02
    )
    assert AnnotationFile(tmp_path / "new").read()[0].vertices.tolist() == [[1, 2, 3]]
    assert MapStore(tmp_path / "new").manifest.cell_size == 40


def test_lidar_scans_in_three_formats_make_the_map_metric(short, tmp_path):
    truth = read_trajectory(short / "groundtruth.txt")
    renderer = Renderer(places.room())
    mount = np.array([0.1, 0, 0])
    (tmp_path / "scans").mkdir()
    for row in range(len(truth)):
        inverse_depths = renderer.render(CAMERA, [truth.pose(row)])[1][0, ::4, ::4]
        points = (
            lift(CAMERA.rays(4.0 * np.argwhere(inverse_depths > 0)[:, ::-1])) / inverse_depths.reshape(-1, 1)
            - mount
        )
        path = tmp_path / "scans" / f"{row + 4:06d}.{('bin', 'pcd', 'ply')[row % 3]}"
        header = f"FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nPOINTS {len(points)}\nDATA binary\n".encode()
        data = {
            ".bin": np.pad(points, ((0, 0), (0, 1))).astype("<f4").tobytes(),
            ".pcd": header + points.astype("<f4").tobytes(),
        }
        path.write_bytes(data.get(path.suffix) or trimesh.PointCloud(points).export(file_type="ply"))
    assert "--scan-calibration" in refusal(
        "map", "build", short, "--scans", tmp_path / "scans", "--out", tmp_path / "map"
    )
    (tmp_path / "scans/scans.yaml").write_text("translation: [0.1, 0, 0]\nquaternion: [0, 0, 0, 1]\n")
    cli("map", "build", short, "--scans", tmp_path / "scans", "--out", tmp_path / "map")
    fit, worst_m = onto_truth(tmp_path / "map", short)
    assert (
        fit.scale == pytest.approx(1, abs=0.005)
        and worst_m < 0.005
        and MapStore(tmp_path / "map").manifest.frame.metric
    )
