import os
import shutil
import time
from pathlib import Path
from unittest.mock import Mock

import pytest

from loc_server.service.maps import ServedMap, WatchedFile
from slam_core.errors import MapError
from slam_core.maps.annotations import Annotation


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(time, "monotonic", now := Mock(return_value=100.0))
    return now


@pytest.mark.parametrize("error", [PermissionError(13, "denied"), MapError("damaged"), KeyError("a bug")])
def test_a_failed_load_is_logged_once_and_tried_again_though_the_file_stays_the_same(
    tmp_path, clock, caplog, error
):
    load = Mock(side_effect=[None, error, error, None])
    watched = WatchedFile("room", tmp_path / "file", load)
    (tmp_path / "file").write_text("new")
    calls = []
    for clock.return_value in (100.0, 100.5, 101.0, 102.0, 103.0, 200.0):
        watched.refresh()
        calls.append((load.call_count, watched.stamp is not None))
    assert calls == [(2, False), (2, False), (3, False), (3, False), (4, True), (4, True)]
    assert caplog.messages == ["change not loaded"]


def test_a_folder_that_cannot_be_read_for_a_while_does_not_end_the_watch(tmp_path, monkeypatch, caplog):
    watched = WatchedFile("room", tmp_path / "file", load := Mock())
    (tmp_path / "file").write_text("new")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "stat", Mock(side_effect=PermissionError(13, "denied")))
        watched.refresh()
    watched.refresh()
    assert load.call_count == 2 and caplog.messages == ["change not loaded"]


def test_an_edit_shows_at_once_and_never_loads_a_changed_map(room_map, tmp_path):
    folder = shutil.copytree(room_map, tmp_path / "room")
    served = ServedMap("room", folder, workers := Mock())
    os.utime(folder / "manifest.json", (1, 1))
    served.add_annotation(Annotation("label", [0, 0, 0], "0", id="one"), has_id=True)
    revisions = set()
    for text in "123456789":  # Edits of one size may fall within one tick of the file's clock.
        served.replace_annotation(Annotation("label", [0, 0, 0], text, id="one"))
        assert [label.text for label in served.describe(0).annotations] == [text]
        revisions.add(served.revision)
    assert len(revisions) == 9 and workers.load.call_count == 1
    served.refresh()
    assert workers.load.call_count == 2
