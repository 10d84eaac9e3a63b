"""What runs the server's jobs on its maps, and the simplest kind: the calling thread."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar

from loc_server.search.locator import Locates, Locator
from loc_server.service.statuses import UnknownMapError
from loc_server.settings import SearchSettings
from loc_server.warm_up import warm_up
from slam_core.errors import AnchorSlamError, MapError
from slam_core.maps.manifest import Manifest
from slam_core.maps.store import MapStore

_T = TypeVar("_T")


@dataclass(frozen=True)
class LoadedMap:
    """One version of a map, ready to be searched."""

    version: str
    locator: Locator
    locates: Locates
    """What runs the locator's searches: the locator itself, or Ray replicas."""


Job = Callable[[LoadedMap], _T]
"""The work of one request. It must pickle, and so must its result."""


class Workers(Protocol):
    def load(self, name: str, store: MapStore) -> str | None:
        """Load a map, and use it from then on for the jobs of that name.

        Until this returns, and if it raises, jobs run on the previous map. Returns `Locator.limitation`.
        """

    def unload(self, name: str) -> None:
        """Let go of a map, and of the files that it holds open."""

    def run(self, name: str, job: Job[_T]) -> tuple[_T, Manifest]:
        """Run a job, and return its result and the manifest of the map that it ran on. This blocks."""

    def pids(self) -> list[int]:
        """The child processes whose CPU time and memory count as the server's."""


class InThread:
    """`Workers` that run each job on the calling thread."""

    def __init__(self, settings: SearchSettings, offload: Callable[[Locator], Locates] | None = None) -> None:
        self._settings = settings
        self._offload = offload
        self._maps: dict[str, LoadedMap] = {}

    def load(self, name: str, store: MapStore) -> str | None:
        return self.load_version(name, store.folder, version_of(store.manifest))

    def load_version(self, name: str, folder: Path, version: str) -> str | None:
        locator = open_version(folder, version, self._settings)
        try:
            warm_up(locator)
        except AnchorSlamError:
            # A map with a damaged cell must not replace one that works. With none to keep, its other
            # cells are served, and the requests that need the damaged one fail.
            if name in self._maps:
                raise
        self._maps[name] = LoadedMap(version, locator, self._offload(locator) if self._offload else locator)
        return locator.limitation

    def unload(self, name: str) -> None:
        self._maps.pop(name, None)

    def run(self, name: str, job: Job[_T]) -> tuple[_T, Manifest]:
        if (loaded := self._maps.get(name)) is None:
            raise UnknownMapError("the map has just been deleted: choose another")
        return job(loaded), loaded.locator.atlas.store.manifest

    def pids(self) -> list[int]:
        return []


def version_of(manifest: Manifest) -> str:
    """A hash of the manifest, which holds the checksums of all the map's files."""
    return hashlib.sha256(manifest.model_dump_json().encode()).hexdigest()


def open_version(folder: Path, version: str, settings: SearchSettings) -> Locator:
    """Open a map, and make sure that it is the one that the front process has seen in the folder."""
    locator = Locator(folder, settings)
    if version_of(locator.atlas.store.manifest) != version:
        raise MapError(f"the map {folder} was replaced while it was being loaded: try again")
    return locator
