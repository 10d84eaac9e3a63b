import multiprocessing
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from slam_core.errors import AnchorSlamError, MapError
from slam_core.features.xfeat.extractor import XFEAT
from slam_core.maps import store as store_module
from slam_core.maps.manifest import Lineage
from slam_core.maps.store import MapStore
from tests.small_maps import edit_manifest, small_map


@pytest.fixture
def folder(tmp_path):
    small_map(tmp_path / "map", 1, {"survey/points": np.ones(3), "cells/only-here": np.ones(3)})
    return tmp_path / "map"


def rebuild(folder):
    small_map(folder, 2, {"survey/points": np.zeros(3)})


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (
            lambda map_: (map_ / "survey/points.npy").write_bytes(b"x"),
            "points.npy does not match its checksum",
        ),
        (lambda map_: (map_ / "views.json").unlink(), "views.json is missing"),
        (lambda map_: (map_ / "manifest.json").write_text("{"), "not valid JSON"),
        (lambda map_: edit_manifest(map_, format="other"), "not an anchorslam map"),
        (lambda map_: edit_manifest(map_, version=99), "version 99.*upgrade"),
        (lambda map_: edit_manifest(map_, extractor="colmap-sift"), "extractor 'colmap-sift'"),
        (lambda map_: edit_manifest(map_, files={}), "does not list views.json"),
        (
            lambda map_: edit_manifest(
                map_, files={name: {"bytes": 1, "sha256": ""} for name in ("../map/views.json", "views.json")}
            ),
            "../map/views.json is missing",
        ),
    ],
)
def test_a_bad_map_is_refused_by_name(folder, harm, message):
    harm(folder)
    with pytest.raises(MapError, match=message) as caught:
        MapStore(folder)
    assert str(folder) in str(caught.value)


@pytest.mark.parametrize("verified_on_open_bytes", [0, 2**30])
def test_a_store_reads_its_own_map_after_rebuilds(folder, monkeypatch, verified_on_open_bytes):
    monkeypatch.setattr(store_module, "_VERIFIED_ON_OPEN_BYTES", verified_on_open_bytes)
    store = MapStore(folder)
    rebuild(folder)
    rebuild(folder)
    for each in (store, pickle.loads(pickle.dumps(store))):
        assert each.array("survey/points").sum() == each.array("cells/only-here").sum() == 3
        assert each.views()[0].world_from_camera.translation[0] == 1
    assert MapStore(folder).array("survey/points").sum() == 0
    del store, each
    assert list(folder.parent.iterdir()) == [folder]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_keeps_its_map_when_the_parent_lets_go(folder):
    context, stores = multiprocessing.get_context("fork"), [MapStore(folder)]
    ours, theirs = context.Pipe()
    worker = context.Process(
        target=lambda: theirs.send(theirs.recv() and stores[0].array("survey/points").sum()), daemon=True
    )
    worker.start()
    stores.clear()
    rebuild(folder)
    ours.send(True)
    assert ours.poll(60) and ours.recv() == 3
    worker.join()


def test_a_store_fails_clearly_if_another_program_replaces_its_files(folder, tmp_path):
    store = MapStore(folder)
    rebuild(tmp_path / "other")
    shutil.copy(tmp_path / "other/survey/points.npy", tmp_path / "points.npy")
    (tmp_path / "points.npy").replace(folder / "survey/points.npy")
    with pytest.raises(MapError, match="does not match its checksum"):
        store.array("survey/points")
    shutil.rmtree(folder)
    shutil.copytree(tmp_path / "other", folder)
    with pytest.raises(MapError, match="removed while it was in use"):
        store.views()
    with pytest.raises(AnchorSlamError, match="removed while it was in use"):
        pickle.loads(pickle.dumps(store))


def test_loaded_arrays_keep_no_files_open(tmp_path):
    arrays = {f"cells/{number}": np.full(2**15 if number % 2 else 3, number) for number in range(40)}
    small_map(tmp_path / "map", arrays=arrays)
    store = MapStore(tmp_path / "map")
    before = len(list(Path("/dev/fd").iterdir()))
    loaded = [store.array(name) for name in arrays]
    assert len(list(Path("/dev/fd").iterdir())) <= before
    assert [array[-1] for array in loaded] == list(range(40))


@pytest.mark.parametrize(
    ("content", "version"),
    [
        ({}, 1),
        ({"arrays": {"patches/pixels": np.ones(1)}}, 2),
        ({"learned_extractor": XFEAT.name}, 2),
        ({"lineage": Lineage(frame_id="another")}, 3),
        ({"lineage": Lineage(), "version": 3}, 1),
    ],
)
def test_the_version_follows_the_content(tmp_path, content, version):
    small_map(tmp_path / "map", **content)
    assert MapStore(tmp_path / "map").manifest.version == version
