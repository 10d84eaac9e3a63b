import json
import shutil

import numpy as np
import pytest

from slam_core.errors import InputError, MapError
from slam_core.geometry.transforms import Similarity
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.replacing import check_destination, writing_map
from slam_core.maps.store import MapStore
from slam_core.storage import folders
from tests.small_maps import Notes, label, linked_to, small_map


@pytest.fixture
def folder(tmp_path):
    """A map with a label in a version 1 file, which names no frame."""
    small_map(tmp_path / "map", 1)
    entries = [{"id": "door", "kind": "label", "text": "door", "vertices": [[1, 2, 3]]}]
    content = {"format": "anchorslam-annotations", "version": 1, "annotations": entries}
    (tmp_path / "map.annotations.json").write_text(json.dumps(content))
    return tmp_path / "map"


def shown(folder):
    return [each.vertices[0].tolist() for each in AnnotationFile(folder).read()]


def interrupt(*_):
    raise KeyboardInterrupt


def test_a_crash_while_saving_leaves_the_old_map(folder):
    with pytest.raises(KeyboardInterrupt), writing_map(folder) as writer:
        writer.array("survey/points", np.zeros(3))
        interrupt()
    MapStore(folder).verify()
    assert sorted(path.name for path in folder.parent.iterdir()) == ["map", "map.annotations.json"]


@pytest.mark.parametrize(
    ("owner", "step", "scale"),
    [(AnnotationFile, "record_frames", 1), (folders, "_exchange", 1), (AnnotationFile, "convert", 2)],
)
def test_after_an_interruption_annotations_fit_whichever_map_is_there(
    folder, monkeypatch, owner, step, scale
):
    lineage = linked_to(MapStore(folder).manifest, Similarity(2.0))
    monkeypatch.setattr(owner, step, interrupt)
    with pytest.raises(KeyboardInterrupt):
        small_map(folder, 2, lineage=lineage)
    assert MapStore(folder).views()[0].world_from_camera.translation[0] == scale
    assert shown(folder) == [[scale, 2 * scale, 3 * scale]]


def test_the_file_itself_follows_into_a_known_frame(folder):
    small_map(
        folder, 2, lineage=linked_to(MapStore(folder).manifest, Similarity(2.0)), progress=(notes := Notes())
    )
    (entry,) = json.loads(AnnotationFile(folder).path.read_text())["annotations"]
    assert entry["vertices"] == [[2, 4, 6]] and not notes.text


def test_another_place_sets_content_aside_and_keeps_its_map(folder):
    small_map(folder, 2, progress=(notes := Notes()))
    kept = folder.with_name("map.earlier1")
    assert "set aside" in notes.text and str(kept) in notes.text
    assert shown(folder) == [] and shown(kept) == [[1, 2, 3]]
    shutil.rmtree(folder)
    kept.rename(folder)
    assert shown(folder) == [[1, 2, 3]]


def test_version_1_content_whose_map_is_gone_is_set_aside(folder):
    shutil.rmtree(folder)
    small_map(folder, 2, progress=(notes := Notes()))
    assert shown(folder) == [] and len(AnnotationFile(folder).set_aside()) == 1 and "--adopt" in notes.text


def test_copying_again_adds_the_sources_content_and_overwrites_no_edit(folder):
    out, source, notes = folder.with_name("small"), MapStore(folder), Notes()
    small_map(out, 1, source=source)
    AnnotationFile(out).replace(label("door", (7, 8, 9)))
    AnnotationFile(folder).add([label("window", (4, 5, 6))])
    small_map(out, 1, source=source, progress=notes)
    assert shown(out) == [[7, 8, 9], [4, 5, 6]] and "keeps its own version" in notes.text


def test_damaged_annotations_stop_a_build_before_it_starts(folder):
    AnnotationFile(folder).path.write_text("{")
    with pytest.raises(InputError, match="not valid JSON"):
        check_destination(folder)


@pytest.mark.parametrize("is_map", [True, False])
def test_a_users_own_files_are_never_replaced(folder, is_map):
    folder = folder if is_map else folder.parent
    (folder / "thesis.tex").touch()
    with pytest.raises(MapError, match="choose another --out"), writing_map(folder):
        pass
    assert (folder / "thesis.tex").exists()
