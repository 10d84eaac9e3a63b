"""What each release stored must open in every later one. The samples are of the rendered room."""

import json
import shutil

import numpy as np
import pytest

from anchorslam import Locator, open_recording
from loc_server.search.extraction import LEARNED_USUAL
from loc_server.search.query import Query
from slam_core.geometry.transforms import Similarity, rotation_exp
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.contents.meshes import read_mesh_of
from slam_core.maps.store import MapStore
from slam_core.wire.jpeg import compress
from slam_lab.network.script import read_script
from slam_lab.scenes.filming import room_visit
from tests.small_maps import edit_manifest
from tests.support import ROOT, cli, distance, needs_model


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    for archive in (ROOT / "tests/samples").glob("version-*.tar.xz"):
        shutil.unpack_archive(archive, folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def frame(stored):
    return next(iter(open_recording(stored / "session")))


@pytest.mark.parametrize("name", ["ordinary", "compressed", "ordinary-2", "compressed-2"])
def test_a_stored_map_still_localizes(stored, frame, name):
    MapStore(stored / name).verify()
    fix = Locator(stored / name).localize(frame.grey(), frame.camera).fix
    assert distance(fix.world_from_camera, room_visit().pose(0)) < 0.05


@needs_model
@pytest.mark.parametrize("name", ["ordinary-2", "compressed-2"])
def test_stored_learned_features_still_match(stored, frame, name):
    query = Query(compress(frame.grey(), frame.camera, 90), first=LEARNED_USUAL)
    found = Locator(stored / name).locate(query)
    assert found.strategy.learned and distance(found.fix.world_from_camera, room_visit().pose(0)) < 0.05


def test_stored_patches_still_align(stored, frame):
    query = Query(compress(frame.grey(), frame.camera, 90), expected=room_visit().pose(0))
    found = Locator(stored / "ordinary-2").locate(query)
    assert found.strategy is None and distance(found.fix.world_from_camera, query.expected) < 0.05


def test_a_stored_coarse_map_still_gives_a_position(stored, frame):
    found = Locator(stored / "coarse").localize(frame.grey(), frame.camera)
    assert found.fix is None and np.linalg.norm(found.coarse.position - room_visit().positions[0]) < 2


def test_a_stored_mesh(stored):
    MapStore(stored / "mesh").verify()
    assert len(read_mesh_of(MapStore(stored / "mesh")).triangles) == 2


def test_stored_annotations(stored):
    label, quad = AnnotationFile(stored / "ordinary").read()
    assert (label.kind, label.text, label.vertices.tolist()) == ("label", "Grüße", [[1, 2, 0.5]])
    assert quad.kind == "quad" and np.linalg.norm(quad.vertices[1] - quad.vertices[0]) == pytest.approx(0.4)


def test_a_stored_lineage_and_annotations_in_three_frames(stored, frame):
    """The map replaced one in the room's own frame, and is turned by a radian and shifted against that."""
    world_from_room = Similarity(1.0, rotation_exp(np.array([0, 0, 1.0])), np.array([5.0, -3.0, 1.0]))
    fix = Locator(stored / "rebuilt-3").localize(frame.grey(), frame.camera).fix
    assert distance(fix.world_from_camera, world_from_room.move(room_visit().pose(0))) < 0.1
    file = AnnotationFile(stored / "rebuilt-3")
    assert [each.text for each in (*file.read(), *file.set_aside())] == ["poster", "late", "elsewhere"]
    for label in file.read():
        assert np.allclose(label.vertices, world_from_room.apply(np.array([-0.6, 2.5, 1.5])), atol=0.05)


def test_patches_in_a_map_that_is_stamped_version_1_are_used(stored, frame, tmp_path):
    edit_manifest(
        folder := shutil.copytree(stored / "ordinary-2", tmp_path / "map"), version=1, learned_extractor=None
    )
    found = Locator(folder).locate(
        Query(compress(frame.grey(), frame.camera, 90), expected=room_visit().pose(0))
    )
    assert found.fix and found.strategy is None


def test_stored_annotations_migrate_whole_when_their_map_is_compressed(stored, tmp_path):
    cli("map", "compress", stored / "ordinary", "--out", tmp_path / "small", "--selection", "greedy")
    before, after = (
        json.loads(AnnotationFile(f).path.read_text()) for f in (stored / "ordinary", tmp_path / "small")
    )
    frame_id = MapStore(stored / "ordinary").manifest.frame_id
    assert (before["version"], after["version"]) == (1, 2)
    assert after["annotations"] == [entry | {"frame": frame_id} for entry in before["annotations"]]


def test_a_stored_session_and_load_script(stored, frame):
    assert [each.time_s for each in open_recording(stored / "session")] == pytest.approx(
        [0, 1 / 30], abs=1e-6
    )
    first, second = read_script(stored / "keyframes.zip")
    assert first.image.camera == frame.camera and second.time_s > first.time_s
