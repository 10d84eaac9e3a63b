"""The named maps of one server, each of which can be replaced on disk while it runs."""

from __future__ import annotations

import hashlib
import logging
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from loc_server.search.locator import Locates, Locator
from loc_server.settings import SearchSettings
from loc_server.warm_up import warm_up
from slam_core.errors import AnchorSlamError, InputError
from slam_core.maps.annotations import Annotation, AnnotationFile
from slam_core.maps.manifest import FILE_NAME
from slam_core.maps.sampling import sample_points
from slam_core.maps.store import MapStore
from slam_core.wire.messages import Description

_MAX_DESCRIBED_POINTS, _MAX_DESCRIBED_VIEWS = 50_000, 2_000
_log = logging.getLogger("anchorslam")

Offload = Callable[[Locator], Locates]
"""Gives what does a locator's work: by default the locator itself."""


class UnknownMapError(AnchorSlamError):
    pass


class ServedMap:
    def __init__(self, name: str, folder: Path, settings: SearchSettings, offload: Offload) -> None:
        self.name, self._folder, self._settings, self._offload = name, folder, settings, offload
        self._file, self._lock = AnnotationFile(folder), threading.Lock()
        self._stamps = self._read_stamps()
        self.generation = 0
        """Counts the times that the map has been loaded."""
        self._load_map()
        self.annotations = self._file.read()

    @property
    def revision(self) -> str:
        return hashlib.sha256(repr(self._stamps).encode()).hexdigest()[:12]

    def describe(self, max_points: int, max_views: int = 0) -> Description:
        revision = (
            self.revision
        )  # Read first: content that is newer than its revision is only asked for again.
        store, max_points = self.locator.atlas.store, min(max_points, _MAX_DESCRIBED_POINTS)
        described = Description(
            self.name, revision, store.manifest.frame, self.annotations, sample_points(store, max_points)
        )
        return _with_views(described, store, max_points, max_views) if max_views else described

    def annotate(self, annotation: Annotation, replacing: bool = False) -> None:
        if replacing:
            self._file.replace(annotation)
        else:
            self._file.add([annotation])
        self.refresh()

    def remove_annotation(self, annotation_id: str) -> None:
        try:
            self._file.remove(annotation_id)
        except InputError:
            if any(annotation.id == annotation_id for annotation in self._file.read()):
                raise
        self.refresh()

    def refresh(self) -> None:
        """Load what has changed on disk. If it cannot be used, what we have goes on being served."""
        with self._lock:
            before, stamps = self._stamps, self._read_stamps()
            try:
                if stamps[0] != before[0]:
                    self._load_map()
                    _log.info("map replaced", extra={"fields": {"map": self.name}})
                if stamps[1] != before[1]:
                    self.annotations = self._file.read()
            except AnchorSlamError as error:
                _log.warning("change not loaded", extra={"fields": {"map": self.name, "error": str(error)}})
            self._stamps = stamps

    def catch_up(self, generation: int) -> None:
        """In a worker process: load the map again if the front has."""
        if generation != self.generation:
            self._load_map()
            self.generation = generation

    def _load_map(self) -> None:
        locator = Locator(self._folder, self._settings)
        with suppress(AnchorSlamError):  # The first request will report it.
            warm_up(locator)
        self.locator, self.locates = locator, self._offload(locator)
        self.generation += 1

    def _read_stamps(self) -> list[tuple[int, int] | None]:
        stats = [
            path.stat() if path.exists() else None for path in (self._folder / FILE_NAME, self._file.path)
        ]
        return [stat and (stat.st_mtime_ns, stat.st_size) for stat in stats]


class Maps:
    def __init__(self, folders: Mapping[str, Path], settings: SearchSettings, offload: Offload) -> None:
        self._maps = {name: ServedMap(name, folder, settings, offload) for name, folder in folders.items()}

    @property
    def names(self) -> list[str]:
        return list(self._maps)

    def __getitem__(self, name: str) -> ServedMap:
        """The map of this name, or the first if the name is empty."""
        if name and name not in self._maps:
            raise UnknownMapError(f"there is no map named {name[:60]!r}: choose from {', '.join(self._maps)}")
        return self._maps[name or self.names[0]]

    @property
    def limitations(self) -> list[str]:
        """Why some maps are searched by SIFT alone, each reason once."""
        return list(
            dict.fromkeys(filter(None, (served.locator.limitation for served in self._maps.values())))
        )

    def refresh(self) -> None:
        for served in self._maps.values():
            served.refresh()


def _with_views(described: Description, store: MapStore, max_points: int, max_views: int) -> Description:
    """Add a sample of the views, and use the coloured points of the reconstruction if the map keeps it."""
    views = store.views() if "views.json" in store.manifest.files else []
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
