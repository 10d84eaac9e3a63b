import time

import pytest

from loc_server.service.statuses import UnavailableError, WorkerLostError
from loc_server.service.work.quarantine import Quarantine


def test_an_image_that_cost_two_workers_is_refused_for_a_minute(monkeypatch):
    quarantine, ran = Quarantine(), []

    def attempt(image):
        with quarantine.watching(image):
            ran.append(image)
            if image == b"fatal":
                raise WorkerLostError

    for _ in range(5):
        with pytest.raises(UnavailableError):
            attempt(b"fatal")
    attempt(b"harmless")
    assert ran == [b"fatal", b"fatal", b"harmless"]
    later_s = time.monotonic() + 61
    monkeypatch.setattr(time, "monotonic", lambda: later_s)
    with pytest.raises(WorkerLostError):
        attempt(b"fatal")
