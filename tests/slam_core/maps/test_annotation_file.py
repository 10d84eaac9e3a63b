import json
import shutil

import numpy as np
import pytest

from slam_core.earth.geodesy import Geodetic
from slam_core.errors import InputError
from slam_core.geometry.transforms import Similarity
from slam_core.maps.annotation_file import AnnotationFile
from tests.small_maps import Notes, label, linked_to, small_map


def positions(file):
    return {each.id: each.vertices[0].round(6).tolist() for each in file.read()}


def test_a_copied_file_shows_only_in_a_map_of_the_same_frame(tmp_path):
    original = small_map(tmp_path / "a", 1)
    small_map(tmp_path / "extended", 2, lineage=original.passed_on)
    small_map(tmp_path / "other", 3)
    AnnotationFile(tmp_path / "a").add([label("door")])
    for name in ("extended", "other"):
        shutil.copy(tmp_path / "a.annotations.json", tmp_path / f"{name}.annotations.json")
    assert positions(AnnotationFile(tmp_path / "extended")) == {"door": [1, 2, 3]}
    other = AnnotationFile(tmp_path / "other", notes := Notes())
    assert other.read() == [] and "--adopt" in notes.text
    other.add([label("door", (4, 5, 6))])
    assert positions(other) == {"door": [4, 5, 6]} and len(other.set_aside()) == 1
    other.adopt()
    assert sorted(positions(other).values()) == [[1, 2, 3], [4, 5, 6]] and other.set_aside() == []


def test_adopting_keeps_latitude_and_longitude(tmp_path):
    small_map(tmp_path / "map", 1, origin=(first := Geodetic(55, 13, 10)))
    (file := AnnotationFile(tmp_path / "map")).add([label("door")])
    small_map(tmp_path / "map", 2, origin=(second := Geodetic(55.001, 13.002, 30)))
    file.adopt()
    assert np.allclose(file.read()[0].vertices, second.to_enu(first.from_enu(np.array([[1.0, 2, 3]]))))


def test_a_server_that_still_has_the_old_map_edits_in_its_frame(tmp_path):
    old = small_map(tmp_path / "map", 1)
    stale, fresh = AnnotationFile(tmp_path / "map", manifest=old), AnnotationFile(tmp_path / "map")
    stale.add([label("kept"), label("moved"), label("removed")])
    small_map(tmp_path / "map", 2, lineage=linked_to(old, Similarity(2.0)))
    stale.add([label("kept"), label("late", (1, 1, 1))])
    stale.replace(label("moved", (3, 3, 3)))
    stale.remove("removed")
    assert positions(fresh) == {"kept": [2, 4, 6], "moved": [6, 6, 6], "late": [2, 2, 2]}
    assert positions(stale) == {"kept": [1, 2, 3], "moved": [3, 3, 3], "late": [1, 1, 1]}


def test_its_edits_are_set_aside_if_the_new_map_is_another_place(tmp_path):
    stale = AnnotationFile(tmp_path / "map", manifest=small_map(tmp_path / "map", 1))
    small_map(tmp_path / "map", 2)
    stale.add([label("late")])
    assert AnnotationFile(tmp_path / "map").read() == []
    small_map(tmp_path / "map", 1)
    assert positions(AnnotationFile(tmp_path / "map")) == {"late": [1, 2, 3]}


def test_version_1_is_in_the_frame_of_its_map_and_the_first_edit_records_that(tmp_path):
    manifest, file = small_map(tmp_path / "map"), AnnotationFile(tmp_path / "map")
    entries = [{"id": "old", "kind": "label", "vertices": [[1, 2, 3]]}]
    file.path.write_text(
        json.dumps({"format": "anchorslam-annotations", "version": 1, "annotations": entries})
    )
    assert positions(file) == {"old": [1, 2, 3]}
    file.add([label("new")])
    stored = json.loads(file.path.read_text())
    assert stored["version"] == 2 and [e["frame"] for e in stored["annotations"]] == [manifest.frame_id] * 2


def test_an_id_is_not_given_twice(tmp_path):
    small_map(tmp_path / "map")
    (file := AnnotationFile(tmp_path / "map")).add([label("door")])
    with pytest.raises(InputError, match="another annotation has the id door"):
        file.add([label("window"), label("door", (0, 0, 0))])
    assert positions(file) == {"door": [1, 2, 3]}


def test_a_file_that_another_program_rewrote(tmp_path):
    small_map(tmp_path / "map")
    (file := AnnotationFile(tmp_path / "map")).add([label("door")])
    stored = json.loads(file.path.read_text(), parse_int=float)
    file.path.write_text(json.dumps(stored))
    assert file.read()[0].colour.to_bytes(3) == bytes.fromhex("ffc400")
    stored["annotations"][0]["remarks"] = "locked at night"
    file.path.write_text(json.dumps(stored))
    with pytest.raises(InputError, match="unknown key 'remarks'"):
        file.read()
