import threading
import time

import pytest
from grpc import StatusCode

from slam_client.content.edits import Edit
from slam_client.content.sender import Delivered, EditSender
from slam_client.link.settings import LinkSettings
from slam_client.link.stream import ServerError
from slam_core.wire.channels import Server


class Scripted:
    """A destination that first raises the given errors."""

    def __init__(self, errors=()):
        self.errors = list(errors)
        self.calls = []
        self.open = threading.Event()

    def apply(self, edit):
        self.open.wait()
        self.calls.append(edit)
        if self.errors:
            raise self.errors.pop()

    def close(self):
        pass


def results_of(destination, edits):
    sender = EditSender(destination, LinkSettings(first_retry_s=0, edit_attempts=3))
    for edit in edits:
        sender.send(edit)
    destination.open.set()
    sender.flush(time.monotonic() + 60)
    sender.close()
    return sender.take_results()


def status(code):
    return ServerError.of_status(Server("127.0.0.1:1"), code)


@pytest.mark.parametrize(
    ("error", "calls", "arrives"),
    [
        (status(StatusCode.UNAVAILABLE), 11, True),
        (status(StatusCode.RESOURCE_EXHAUSTED), 3, False),
        (status(StatusCode.INVALID_ARGUMENT), 1, False),
        (PermissionError("read-only"), 1, False),
        (KeyError("a bug"), 1, False),
    ],
)
def test_how_often_an_edit_is_tried(error, calls, arrives):
    destination = Scripted([error] * 10)
    (result,) = results_of(destination, [Edit("remove", "a")])
    assert (len(destination.calls), isinstance(result, Delivered)) == (calls, arrives)


def test_only_the_last_of_many_queued_updates_is_sent():
    edits = [Edit("add", "a"), Edit("update", "b"), *(Edit("update", "a") for _ in range(50))]
    results_of(destination := Scripted(), edits)
    assert destination.calls == [edits[0], edits[1], edits[-1]]
