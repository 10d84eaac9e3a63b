import numpy as np
import pytest
import trimesh

from anchorslam import Annotation, ClientSettings, MeshSession, open_recording
from slam_client.engines.mesh.engine import NOTHING_FITS
from slam_core.geometry.transforms import Similarity
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.contents.meshes import read_mesh_of
from slam_core.maps.store import MapStore
from slam_io.logs.poses import read_trajectory
from slam_lab.scenes import places
from slam_lab.scenes.altering import altered, relit
from tests.end_to_end.sigmas import assert_honest_sigmas
from tests.support import CAMERA, cli, figures, refusal, track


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
