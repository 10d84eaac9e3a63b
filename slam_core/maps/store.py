"""The map folder: plain arrays under a manifest that holds their checksums."""

from __future__ import annotations

import hashlib
import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.arrays import Floats, Ints
from slam_core.errors import MapError
from slam_core.features.extractor import Extractor
from slam_core.features.registry import EXTRACTORS, LEARNED_EXTRACTORS
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.maps.manifest import FILE_NAME, FORMAT, FileEntry, Manifest, damaged, read_manifest
from slam_core.maps.reconstruction import Observations, Reconstruction, View
from slam_core.storage.files import make_folder, replacing_folder, write_json

# Opening checks this much at once. The rest is checked as it is read, so large maps open quickly.
_CHECKED_ON_OPEN_BYTES = 64 * 2**20
_LEARNED = "survey/learned"


class MapStore:
    """A map on disk, opened for reading."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.manifest = read_manifest(folder)
        self.extractor = EXTRACTORS[self.manifest.extractor]
        self.learned_extractor = LEARNED_EXTRACTORS.get(self.manifest.learned_extractor or "")
        self._verified: set[str] = set()
        if self.bytes <= _CHECKED_ON_OPEN_BYTES:
            self.verify()

    @property
    def bytes(self) -> int:
        return sum(entry.bytes for entry in self.manifest.files.values())

    def verify(self) -> None:
        for name in self.manifest.files:
            self.path(name)

    def has(self, array: str) -> bool:
        return f"{array}.npy" in self.manifest.files

    def path(self, name: str) -> Path:
        """The path of one of the map's files, once its checksum has been seen to match."""
        path = self.folder / name
        if name not in self._verified:
            inside = not Path(name).is_absolute() and ".." not in Path(name).parts
            if not (inside and name in self.manifest.files and path.is_file()):
                raise damaged(self.folder, f"{name} is missing")
            if _entry(path) != self.manifest.files[name]:
                raise damaged(self.folder, f"{name} does not match its checksum")
            self._verified.add(name)
        return path

    def array(self, name: str) -> Floats:
        """Memory-mapped and read-only."""
        try:
            return np.asarray(np.load(self.path(f"{name}.npy"), mmap_mode="r", allow_pickle=False))
        except (ValueError, OSError):
            raise damaged(self.folder, f"{name}.npy is not a plain array") from None

    def views(self) -> list[View]:
        return [_view(entry) for entry in json.loads(self.path("views.json").read_bytes())]

    def reconstruction(self) -> Reconstruction:
        if not self.has("survey/points"):
            raise MapError(
                f"the map {self.folder} is compressed or coarse, and keeps no observations: "
                "use the ordinary map that it was made from"
            )
        views = self.views()
        learned = self._points(_LEARNED, views, self.learned_extractor) if self.learned_extractor else None
        return replace(self._points("survey", views, self.extractor), learned=learned)

    def _points(self, folder: str, views: list[View], extractor: Extractor) -> Reconstruction:
        seen = Observations(*(self.array(f"{folder}/seen-{field.name}") for field in fields(Observations)))
        return Reconstruction(
            views, self.array(f"{folder}/points"), self.array(f"{folder}/colours"), seen, extractor
        )


class MapWriter:
    """Fills a folder that `writing_map` then puts in place."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @property
    def bytes(self) -> int:
        return sum(path.stat().st_size for path in self.folder.rglob("*") if path.is_file())

    def array(self, name: str, values: Floats | Ints) -> None:
        path = self.folder / f"{name}.npy"
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, values, allow_pickle=False)

    def arrays(self, folder: str, named: Mapping[str, Floats | Ints]) -> None:
        for name, values in named.items():
            self.array(f"{folder}/{name}", values)

    def views(self, views: list[View]) -> None:
        (self.folder / "views.json").write_text(json.dumps([_view_entry(view) for view in views]))

    def reconstruction(self, reconstruction: Reconstruction) -> None:
        self.views(reconstruction.views)
        self._points("survey", reconstruction)
        if reconstruction.learned:
            self._points(_LEARNED, reconstruction.learned)

    def _points(self, folder: str, reconstruction: Reconstruction) -> None:
        self.array(f"{folder}/points", reconstruction.points)
        self.array(f"{folder}/colours", reconstruction.colours)
        for field in fields(Observations):
            self.array(f"{folder}/seen-{field.name}", getattr(reconstruction.observations, field.name))

    def copy(self, store: MapStore, name: str) -> None:
        """Take over one file of another map."""
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(store.path(name), self.folder / name)

    def finish(self, manifest: Manifest) -> Manifest:
        """Write the manifest, with the files' checksums and the oldest version that describes the map."""
        paths = sorted(path for path in self.folder.rglob("*") if path.is_file() and path.name != FILE_NAME)
        files = {path.relative_to(self.folder).as_posix(): _entry(path) for path in paths}
        version = 2 if manifest.learned_extractor else 1
        manifest = manifest.model_copy(update={"files": files, "version": version})
        write_json(self.folder / FILE_NAME, manifest.model_dump())
        return manifest


def check_destination(folder: Path) -> None:
    """A map may replace a map or an empty folder, and nothing else of the user's."""
    make_folder(folder.resolve().parent)
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return
    manifest = folder / FILE_NAME
    if not (manifest.is_file() and FORMAT.name.encode() in manifest.read_bytes()[:200]):
        raise MapError(f"{folder} exists and is not a map, so it is not replaced: choose another --out")
    own = {FILE_NAME, "views.json", "survey", "cells", "places", "codec", "mesh", "patches"}
    if others := [p.name for p in folder.iterdir() if p.name not in own and not p.name.startswith(".")]:
        raise MapError(
            f"the map {folder} also holds {others[0]}, which replacing it would delete: "
            "move that away, or choose another --out"
        )


@contextmanager
def writing_map(folder: Path) -> Iterator[MapWriter]:
    check_destination(folder)
    with replacing_folder(folder) as fresh:
        yield MapWriter(fresh)


def _entry(path: Path) -> FileEntry:
    with path.open("rb") as stream:
        return FileEntry(bytes=path.stat().st_size, sha256=hashlib.file_digest(stream, "sha256").hexdigest())


def _view_entry(view: View) -> dict[str, object]:
    pose = view.world_from_camera
    return {
        "name": view.name,
        "time_s": view.time_s,
        "camera": asdict(view.camera),
        "position": pose.translation.tolist(),
        "quaternion": pose.quaternion.tolist(),
    }


def _view(entry: dict[str, Any]) -> View:
    pose = Rigid.from_quaternion(entry["quaternion"], entry["position"])
    return View(entry["name"], entry["time_s"], Camera.from_dict(entry["camera"]), pose)
