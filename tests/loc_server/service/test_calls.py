import asyncio
import errno
import os
import shutil
import threading
from unittest.mock import Mock

import pytest

from loc_server.service.calls import Calls
from loc_server.service.core import Core
from loc_server.service.maps import Maps
from loc_server.service.statuses import UnavailableError
from loc_server.settings import Limits
from slam_core.wire.generated import localization_pb2 as pb

LABEL = {"text": "Fuse box", "vertices": [0.1, 2, 3]}


@pytest.fixture
def folder(room_map, tmp_path):
    return shutil.copytree(room_map, tmp_path / "room")


def started(folder, **limits):
    """A server's calls, with no workers."""
    return Calls(Core(Maps({"room": folder}, Mock()), Limits(**limits), Mock(), 1))


def annotate(calls, replace=False, **label):
    return asyncio.run(calls.annotate(pb.AnnotateRequest(annotation=LABEL | label, replace=replace)))


def texts(calls):
    return [label.text for label in asyncio.run(calls.describe(pb.DescribeRequest(), True)).annotations]


def test_every_edit_may_be_repeated_even_after_a_restart(folder):
    unnamed = {annotate(started(folder)).id for _ in range(2)}
    assert len(unnamed) == 1
    for _ in range(2):
        annotate(started(folder), id="named", text="Tap")
    assert texts(started(folder)) == ["Fuse box", "Tap"]
    for _ in range(2):
        annotate(started(folder), replace=True, id="named", text="Valve")
        asyncio.run(started(folder).remove_annotation(pb.RemoveAnnotationRequest(id=min(unnamed))))
    assert texts(started(folder)) == ["Valve"]


def test_an_edit_that_does_not_reach_the_disk_is_not_acknowledged(folder, monkeypatch):
    calls = started(folder)
    with monkeypatch.context() as patch, pytest.raises(UnavailableError):
        patch.setattr(os, "fsync", Mock(side_effect=OSError(errno.ENOSPC, "No space left on device")))
        annotate(calls)
    assert texts(calls) == [] and [path.name for path in folder.parent.iterdir()] == ["room"]
    annotate(calls)
    assert texts(calls) == ["Fuse box"]


def test_a_stuck_disk_fails_the_edit_in_time_and_holds_up_nothing_else(folder, monkeypatch):
    calls, released = started(folder, work_s=0.2), threading.Event()
    monkeypatch.setattr(os, "fsync", lambda descriptor: released.wait(30))
    try:
        with pytest.raises(UnavailableError):
            annotate(calls)
        assert texts(calls) == []
    finally:
        released.set()
