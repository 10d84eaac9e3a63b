"""Refusing an image that keeps killing workers, so that a client's retries cannot keep the pool down."""

import hashlib
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from loc_server.service.statuses import UnavailableError, WorkerLostError

_MAX_LOSSES = 2  # One loss may be chance, such as the kernel freeing memory, so one retry is allowed.
_REMEMBERED_S = 60.0


class Quarantine:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._losses: list[tuple[float, bytes]] = []
        """The time of each recent loss of a worker, and the hash of the image that it had."""

    @contextmanager
    def watching(self, image: bytes) -> Iterator[None]:
        """Count a `WorkerLostError` in the block against the image. Refuse one that has had too many."""
        with self._lock:
            self._losses = [loss for loss in self._losses if loss[0] > time.monotonic() - _REMEMBERED_S]
            suspects = [digest for _, digest in self._losses]
        if suspects and suspects.count(hashlib.sha256(image).digest()) >= _MAX_LOSSES:
            raise UnavailableError(f"{_MAX_LOSSES} workers have died or hung on this image: send another")
        try:
            yield
        except WorkerLostError:
            with self._lock:
                self._losses.append((time.monotonic(), hashlib.sha256(image).digest()))
            raise
