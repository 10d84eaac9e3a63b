"""What each release stored must open in every later one. The samples are of the rendered room."""

import shutil

import numpy as np
import pytest

from anchorslam import Locator, open_recording
from loc_server.search.extraction import LEARNED_USUAL
from loc_server.search.query import Query
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.meshes import read_mesh_of
from slam_core.maps.store import MapStore
from slam_core.wire.jpeg import compress
from slam_lab.network.script import read_script
from slam_lab.scenes.filming import room_visit
from tests.support import ROOT, distance, needs_model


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


def test_a_stored_session_and_load_script(stored, frame):
    assert [each.time_s for each in open_recording(stored / "session")] == pytest.approx(
        [0, 1 / 30], abs=1e-6
    )
    first, second = read_script(stored / "keyframes.zip")
    assert first.image.camera == frame.camera and second.time_s > first.time_s
