import json
import shutil

import numpy as np
import pytest

from slam_core.errors import MapError
from slam_core.maps.slices import in_slice, slice_facing
from slam_core.maps.store import MapStore, writing_map
from slam_core.storage import files


@pytest.fixture
def copy(room_map, tmp_path):
    return shutil.copytree(room_map, tmp_path / "map")


def edit_manifest(folder, **changes):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (
            lambda map_: (map_ / "survey/points.npy").write_bytes(b"x"),
            "survey/points.npy does not match its checksum",
        ),
        (lambda map_: (map_ / "views.json").unlink(), "views.json is missing"),
        (lambda map_: (map_ / "manifest.json").write_text("{"), "not valid JSON"),
        (lambda map_: edit_manifest(map_, format="other"), "not an anchorslam map"),
        (lambda map_: edit_manifest(map_, version=99), "version 99.*upgrade"),
        (lambda map_: edit_manifest(map_, extractor="colmap-sift"), "extractor 'colmap-sift'"),
        (lambda map_: edit_manifest(map_, files={"../x": {"bytes": 1, "sha256": ""}}), "damaged"),
    ],
)
def test_a_bad_map_is_refused_by_name(copy, harm, message):
    harm(copy)
    with pytest.raises(MapError, match=message) as caught:
        MapStore(copy)
    assert str(copy) in str(caught.value)


def test_a_crash_while_saving_leaves_the_old_map(copy):
    with pytest.raises(KeyboardInterrupt), writing_map(copy) as writer:
        writer.array("survey/points", np.zeros(3))
        raise KeyboardInterrupt
    MapStore(copy).verify()
    assert [path.name for path in copy.parent.iterdir()] == ["map"]


@pytest.mark.parametrize("atomic", [True, False])
def test_a_folder_is_replaced_whole(tmp_path, monkeypatch, atomic):
    if not atomic:
        monkeypatch.setattr(files, "_exchange", lambda first, second: False)
    for name in ("old", "new"):
        with files.replacing_folder(tmp_path / "out") as fresh:
            (fresh / name).touch()
    assert [path.name for path in tmp_path.rglob("*")] == ["out", "new"]


@pytest.mark.parametrize("is_map", [True, False])
def test_a_users_own_files_are_never_replaced(copy, is_map):
    folder = copy if is_map else copy.parent
    (folder / "thesis.tex").touch()
    with pytest.raises(MapError, match="choose another --out"), writing_map(folder):
        pass
    assert (folder / "thesis.tex").exists()


def test_slices_are_105_degrees_wide_and_wrap_round():
    assert in_slice(np.array([307.0, 308, 0, 52, 53]), 0).tolist() == [False, True, True, True, False]
    assert [slice_facing(heading) for heading in (22, 23, 340)] == [0, 1, 0]
