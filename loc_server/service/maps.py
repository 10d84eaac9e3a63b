"""The named maps of one server. Each map and its annotations can be changed on disk while it runs."""

from __future__ import annotations

import hashlib
import logging
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from loc_server.service.metrics import log_failure
from loc_server.service.statuses import UnknownMapError
from loc_server.service.work.workers import Workers
from slam_core.errors import InputError
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.annotations import Annotation
from slam_core.maps.contents.cells import sample_points
from slam_core.maps.manifest import FILE_NAME
from slam_core.maps.store import MapStore
from slam_core.runtime.progress import Progress
from slam_core.wire.messages import Description

_MAX_DESCRIBED_POINTS = 50_000  # With the views, this keeps a description within an answer's size limit.
_MAX_DESCRIBED_VIEWS = 2_000
_FIRST_RETRY_S = 1.0
_MAX_RETRY_S = 15.0
_log = logging.getLogger("anchorslam")

_Stamp = tuple[int, int, int] | None
"""A file's inode, modification time and size, or None if there is no file."""


class WatchedFile:
    """Calls `load` whenever `refresh` finds that the file has changed."""

    def __init__(self, map_name: str, path: Path, load: Callable[[], None], at_once: bool = True) -> None:
        """The first load is made `at_once`, and raises. Otherwise it is left to `refresh`."""
        self._map_name = map_name
        self._path = path
        self._load = load
        self._lock = threading.Lock()
        self._failed: _Stamp = None
        self._retry_s = 0.0
        self._retry_at_s = 0.0
        self.stamp = self._read_stamp() if at_once else None
        """Of the file as it was last loaded."""
        if at_once:
            load()

    def refresh(self, force: bool = False) -> None:
        """Load the file if it has changed. A failure is logged, and what was loaded before stays in use.

        A change of permissions or a passing fault leaves the stamp as it is, so a file that failed is tried
        again, at growing intervals.
        """
        with self._lock:
            stamp = None
            try:
                stamp = self._read_stamp()
                is_waiting = stamp == self._failed and time.monotonic() < self._retry_at_s
                if is_waiting or (stamp == self.stamp and not force):
                    return
                self._load()
            except Exception as error:
                if not self._retry_s or stamp != self._failed:
                    log_failure("change not loaded", error, map=self._map_name)
                    self._retry_s = _FIRST_RETRY_S
                self._failed = stamp
                self._retry_at_s = time.monotonic() + self._retry_s
                self._retry_s = min(2 * self._retry_s, _MAX_RETRY_S)
            else:
                self.stamp = stamp
                self._retry_s = self._retry_at_s = 0.0

    def _read_stamp(self) -> _Stamp:
        try:
            stat = self._path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        return stat.st_ino, stat.st_mtime_ns, stat.st_size


class _Shown(NamedTuple):
    """A map and the annotations in its frame. They are replaced together, so no call sees a mix."""

    store: MapStore
    annotations: list[Annotation]


class _LogNotes(Progress):
    def note(self, message: str) -> None:
        _log.warning(message)


class ServedMap:
    """What the front process holds of a map: its files and annotations. The workers hold its index."""

    def __init__(self, name: str, folder: Path, workers: Workers) -> None:
        self.name = name
        self.title = name
        """What its description calls it. A place's may change, and it is found by that too."""
        self._folder = folder
        self._workers = workers
        self._watched_map = WatchedFile(name, folder / FILE_NAME, self._load_map)
        self._watched_annotations = WatchedFile(name, self._file.path, self._load_annotations)

    @property
    def _file(self) -> AnnotationFile:
        """In the frame of the map that is being served, which a rebuild may already have replaced on disk."""
        return AnnotationFile(self._folder, manifest=self.store.manifest)

    @property
    def revision(self) -> str:
        """A text that changes with the map or its annotations."""
        stamps = self._watched_map.stamp, self._watched_annotations.stamp, self._shown.store.manifest.frame_id
        return hashlib.sha256(repr((*stamps, self.title)).encode()).hexdigest()[:12]

    def describe(self, max_points: int, max_views: int = 0) -> Description:
        revision = self.revision  # Read first: content newer than its revision is merely asked for again.
        store, annotations = self._shown
        max_points = min(max_points, _MAX_DESCRIBED_POINTS)
        described = Description(
            self.title, revision, store.manifest.frame, annotations, sample_points(store, max_points)
        )
        return _with_views(described, store, max_points, max_views) if max_views else described

    def add_annotation(self, annotation: Annotation, has_id: bool) -> Annotation:
        """Store an annotation. One that came without an id is a repeat if its content is already stored."""
        if not has_id:
            same = (stored for stored in self._file.read() if _content(stored) == _content(annotation))
            annotation = next(same, annotation)
        self._file.add([annotation])
        self._watched_annotations.refresh()
        return annotation

    def replace_annotation(self, annotation: Annotation) -> None:
        self._file.replace(annotation)
        self._watched_annotations.refresh()

    def remove_annotation(self, annotation_id: str) -> None:
        """Remove an annotation. It is no error if there is none, so that a client may repeat the call."""
        try:
            self._file.remove(annotation_id)
        except InputError:
            if any(annotation.id == annotation_id for annotation in self._file.read()):
                raise
        self._watched_annotations.refresh()

    def refresh(self) -> None:
        """Load what has changed on disk. This can take seconds, so it must not run in a request."""
        before = self._watched_map.stamp
        self._watched_map.refresh()
        if self._watched_map.stamp != before:
            _log.info("map replaced", extra={"fields": {"map": self.name}})
        self._watched_annotations.refresh(force=self._shown.store is not self.store)

    def _load_map(self) -> None:
        store = MapStore(self._folder)
        self.limitation = self._workers.load(self.name, store)
        self.store = store

    def _load_annotations(self) -> None:
        store = self.store
        self._shown = _Shown(store, AnnotationFile(self._folder, _LogNotes(), store.manifest).read())


class Maps(dict[str, ServedMap]):
    """The served maps by name. The empty name stands for the first."""

    def __init__(self, folders: Mapping[str, Path], workers: Workers) -> None:
        self._workers = workers
        for name, folder in folders.items():
            self.add(name, folder)

    @property
    def served(self) -> list[ServedMap]:
        """A copy, since another thread may add or remove one."""
        return list(self.values())

    def add(self, name: str, folder: Path) -> ServedMap:
        self[name] = served = ServedMap(name, folder, self._workers)
        return served

    def remove(self, name: str) -> None:
        if self.pop(name, None):
            self._workers.unload(name)

    def __missing__(self, name: str) -> ServedMap:
        served = self.served
        if found := next((each for each in served if name in ("", each.title)), None):
            return found
        if not served:
            raise UnknownMapError("the server has no map yet: scan a place, or put a map in its folder")
        titles = ", ".join(each.title for each in served)
        raise UnknownMapError(f"there is no map named {name[:60]!r}: choose from {titles}")


def _content(annotation: Annotation) -> tuple[object, ...]:
    arrays = annotation.vertices.tobytes(), annotation.indices.tobytes()
    return annotation.kind, annotation.text, annotation.colour, *arrays


def _with_views(described: Description, store: MapStore, max_points: int, max_views: int) -> Description:
    """Add a sample of the views, and use the coloured points of the reconstruction if the map keeps it."""
    views = store.views()
    described = replace(described, views=views[:: len(views) // min(max_views, _MAX_DESCRIBED_VIEWS) + 1])
    if not (max_points and store.has("survey/points")):
        return described
    model = store.reconstruction()
    step = len(model.points) // max_points + 1
    return replace(described, points=model.points[::step], colours=model.colours[::step])


def name_maps(arguments: list[str]) -> dict[str, Path]:
    """Parse NAME=PATH arguments. A bare path is named after its folder."""
    named = {}
    for argument in arguments:
        name, _, path = ("", "", argument) if Path(argument).exists() else argument.rpartition("=")
        if (name := name or Path(path).resolve().name) in named:
            raise InputError(f"two maps are named {name!r}: name them as NAME=PATH")
        named[name] = Path(path)
    return named
