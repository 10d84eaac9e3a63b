from dataclasses import replace

import cv2
import numpy as np
import PIL.Image
import pytest
import trimesh

from anchorslam import Annotation, ClientSettings, MeshSession, open_recording
from benchmarks.meshes import square_starts
from map_builder.models.settings import MeshMapSettings
from map_builder.models.texturing import project_photos
from slam_client.engines.mesh.engine import NOTHING_FITS
from slam_client.engines.mesh.model import Model
from slam_client.engines.mesh.particles import kld_count
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, Similarity, rotation_exp
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.contents.meshes import read_mesh_of
from slam_core.maps.store import MapStore
from slam_core.rendering.mesh import Mesh
from slam_core.rendering.renderer import Renderer
from slam_core.runtime.progress import SILENT
from slam_io.logs.poses import read_trajectory
from slam_io.models.meshes import read_mesh
from slam_lab.scenes import places
from slam_lab.scenes.altering import altered, relit
from tests.slam_client.sigmas import assert_honest_sigmas
from tests.support import CAMERA, cli, figures, refusal, track

SMALL = Camera.centred(64, 48, 50.0)


def plain(colour):
    return np.full((2, 2, 3), colour, np.uint8)


def test_the_renderer_has_exact_depth_also_for_triangles_behind_the_camera():
    floor = Mesh.quad((-50, 1, -50), (100, 0, 0), (0, 0, 100), plain(200))
    wall = Mesh.quad((0, -1, 2), (1, 0, 0), (0, 1, 0), plain(90))
    (image,), (inverse_depths,) = Renderer(Mesh.join([floor, wall])).render(SMALL, [Rigid()])
    assert np.allclose(inverse_depths[30:, 5], (np.arange(30, 48) - 23.5) / 50)
    assert (
        inverse_depths[20, 40] == 0.5
        and image[20, 40, 0] == 90
        and image[40, 5, 0] == 200
        and inverse_depths[5, 5] == 0
    )


def test_a_wall_of_many_triangles_looks_like_one_of_two_and_so_does_its_rough_version():
    picture = cv2.resize(np.random.default_rng(0).integers(0, 255, (12, 12, 3), np.uint8), (128, 128))
    wall = Mesh.quad((-3, -3, 3), (6, 0, 0), (0, 6, 0), picture)
    vertices, triangles = trimesh.remesh.subdivide_to_size(wall.vertices, wall.triangles, 0.1)
    dense = replace(
        Mesh.untextured(vertices, triangles), uvs=(vertices[triangles, :2] + 3) / 6, textures=[picture]
    )
    poses = [Rigid(rotation_exp(np.array([0.1, turn, 0.3])), np.array([0.2, 0, 0.5])) for turn in (-0.2, 0.2)]
    model = Model(dense, poses, np.array([0, -1.0, 0]))
    wanted = Renderer(wall).render(SMALL, poses)
    assert model.rough is not model.fine
    for renderer in (model.fine, model.rough):
        images, inverse_depths = renderer.render(SMALL, poses)
        assert np.allclose(inverse_depths, wanted[1], atol=1e-5)
        assert np.abs(images - wanted[0].astype(int)).mean() < 0.1


def test_photos_do_not_paint_what_they_cannot_see():
    bare = Mesh.join(
        [
            Mesh.quad((-2, -2, 4), (4, 0, 0), (0, 4, 0), plain(0)),
            Mesh.quad((-0.4, -0.4, 2), (0.8, 0, 0), (0, 0.8, 0), plain(0)),
        ]
    )
    painted = project_photos(
        bare, [(np.full((48, 64, 3), 99, np.uint8), SMALL, Rigid())], MeshMapSettings(), SILENT
    )
    centres = painted.vertices[painted.triangles].mean(axis=1)
    assert (centres[:, 2] < 3).any() and np.abs(centres[centres[:, 2] > 3, :2]).max(axis=1).min() > 0.7


@pytest.mark.parametrize("suffix", ["obj", "glb", "ply"])
def test_textures_are_read_the_right_way_up(tmp_path, suffix):
    picture = PIL.Image.fromarray(
        np.repeat([[[255, 0, 0]], [[0, 0, 255]]], 8, axis=0).repeat(16, axis=1).astype(np.uint8)
    )
    model = trimesh.Trimesh([[-1, -1, 2], [1, -1, 2], [1, 1, 2], [-1, 1, 2]], [[0, 1, 2], [0, 2, 3]])
    model.visual = trimesh.visual.TextureVisuals(
        [[0.01, 0.99], [0.99, 0.99], [0.99, 0.01], [0.01, 0.01]], image=picture
    )
    model.visual = model.visual.to_color() if suffix == "ply" else model.visual
    model.export(tmp_path / f"model.{suffix}")
    image = Renderer(read_mesh(tmp_path / f"model.{suffix}")).render(SMALL, [Rigid()])[0][0]
    assert image[2, 32, 2] > 200 < image[45, 32, 0]


def test_kld_asks_for_more_particles_as_they_spread():
    assert 1 == kld_count(1) < kld_count(10) < kld_count(50)


def test_starts_in_a_relit_and_cluttered_square_converge():
    misses = square_starts(8)
    assert (
        sum(
            miss is not None and np.linalg.norm(miss.translation) < 0.5 and miss.angle_deg < 1
            for miss in misses
        )
        >= 7
    )


@pytest.fixture(scope="module")
def mesh_map(survey, tmp_path_factory):
    folder, room = tmp_path_factory.mktemp("mesh"), places.room()
    y_up = Similarity(rotation=np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]]))
    trimesh.Trimesh(y_up.apply(room.vertices), room.triangles).export(model := folder / "room.glb")
    read_trajectory(survey / "groundtruth.txt").moved(y_up).write(folder / "poses.txt")
    command = ("map", "from-mesh", model, "--out", folder / "map", "--origin", "55.7,13.2,40")
    assert "has no texture" in refusal(*command)
    assert "give one of them" in refusal(*command, "--crs", "EPSG:32633")
    assert "without --photos" in refusal(*command, "--poses", folder / "poses.txt")
    cli(*command, "--photos", survey, "--poses", folder / "poses.txt")
    return folder / "map"


def test_tracking_from_a_gps_and_compass_log(mesh_map, visit, tmp_path):
    relighted = altered(
        visit, tmp_path / "relit", lambda row, image: relit(image, np.random.default_rng(0)), range(45)
    )
    (tmp_path / "log.csv").write_text(
        "time,lat,lon,true_heading,pitch\n" + "".join(f"{t},55.699991,13.199988,-2,-7\n" for t in range(3))
    )
    assert (
        track(relighted, tmp_path, "--mesh", mesh_map, "--prior", tmp_path / "log.csv")["frames_localized"]
        == 45
    )
    assert figures(tmp_path / "live.txt", visit)["median_m"] < 0.02
    assert_honest_sigmas(tmp_path, visit)


@pytest.mark.parametrize("pace", ["realtime", "lockstep"])
def test_a_sessions_edits_reach_the_maps_file(mesh_map, visit, pace):
    image = next(iter(open_recording(visit))).colour()
    truth = read_trajectory(visit / "groundtruth.txt").pose(0)
    with MeshSession(CAMERA, mesh_map, ClientSettings(pace=pace, close_timeout_s=300)) as session:
        first = session.track_near(image, 0.0, truth)
        session.annotate(Annotation("label", first.pose.translation, id=pace), first)
        session.remove_annotation("absent")
    (stored,) = [annotation for annotation in AnnotationFile(mesh_map).read() if annotation.id == pace]
    assert np.allclose(stored.vertices, truth.translation, atol=0.1) and not session.undelivered


def test_an_unknown_focal_length_is_estimated_first(mesh_map, visit, tmp_path):
    narrow = altered(visit, tmp_path / "narrow", lambda row, image: image[36:-36, 48:-48], range(20))
    (narrow / "camera.yaml").unlink()
    summary = track(narrow, tmp_path, "--mesh", mesh_map, "--prior", visit / "groundtruth.txt")
    assert summary["settings"]["camera"]["fx"] == pytest.approx(CAMERA.fx, rel=0.02)
    assert figures(tmp_path / "live.txt", narrow)["median_m"] < 0.05


def test_no_pose_is_reported_when_nothing_fits(mesh_map, visit, tmp_path):
    upside_down = altered(visit, tmp_path / "other", lambda row, image: image[::-1], range(6))
    summary = track(upside_down, tmp_path, "--mesh", mesh_map, "--prior", visit / "groundtruth.txt")
    assert summary["frames_localized"] == 0 and NOTHING_FITS in summary["reason"]


def test_the_lifted_features_serve_as_an_ordinary_map(mesh_map, visit, tmp_path):
    cli(
        "localize",
        altered(visit, tmp_path / "few", order=range(0, 90, 20)),
        "--map",
        mesh_map,
        "--out",
        tmp_path / "poses.txt",
    )
    assert figures(tmp_path / "poses.txt", tmp_path / "few")["within_2cm_2deg"] == 1


def test_extending_keeps_the_mesh(mesh_map, visit, tmp_path):
    later = altered(visit, tmp_path / "later", order=range(0, 90, 15))
    cli("map", "extend", mesh_map, later, "--poses", later / "groundtruth.txt", "--out", tmp_path / "map")
    before, after = MapStore(mesh_map), MapStore(tmp_path / "map")
    assert after.manifest.views > before.manifest.views
    assert np.array_equal(read_mesh_of(after).vertices, read_mesh_of(before).vertices)
