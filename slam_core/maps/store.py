"""The map folder: plain arrays under a manifest that holds their checksums."""

from __future__ import annotations

import builtins
import hashlib
import io
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, TypeVar, cast

import numpy as np

from slam_core.arrays import Floats, Ints
from slam_core.errors import MapError
from slam_core.features.extractor import Extractor
from slam_core.features.registry import EXTRACTORS, LEARNED_EXTRACTORS
from slam_core.features.xfeat.extractor import XFeat
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.maps.manifest import FILE_NAME, VIEWS_FILE, FileEntry, Manifest, damaged, hold_map, unreadable
from slam_core.maps.reconstruction import Observations, Reconstruction, View
from slam_core.storage.files import write_json
from slam_core.storage.npy import read_array

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

_Table = TypeVar("_Table", bound="DataclassInstance")

# A map up to this size is verified when it is opened. A larger one is verified file by file, as it is read.
_VERIFIED_ON_OPEN_BYTES = 64 * 2**20
_LEARNED = "survey/learned"


class MapStore:
    """A map on disk, opened for reading.

    It reads the map that was at the path when it was opened, also after a build has replaced that, and also
    when forked or pickled. If other programs delete or change the files, it raises and never mixes two maps.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._held, self.manifest = hold_map(folder)
        self._verified: dict[str, tuple[int, ...]] = {}
        """The inode, size and modification time that each file had when its checksum matched."""
        if self.bytes <= _VERIFIED_ON_OPEN_BYTES:
            self.verify()

    @property
    def extractor(self) -> Extractor:
        return EXTRACTORS[self.manifest.extractor]

    @property
    def learned_extractor(self) -> XFeat | None:
        return LEARNED_EXTRACTORS.get(self.manifest.learned_extractor or "")

    @property
    def bytes(self) -> int:
        return sum(entry.bytes for entry in self.manifest.files.values())

    def verify(self) -> None:
        for name in self.manifest.files:
            with self.open(name):
                pass

    def has(self, array: str) -> bool:
        return f"{array}.npy" in self.manifest.files

    @contextmanager
    def open(self, name: str) -> Iterator[BinaryIO]:
        """One of the map's files, once its checksum has been seen to match."""
        if name not in self.manifest.files or Path(name).is_absolute() or ".." in Path(name).parts:
            raise self._changed(f"{name} is missing")
        try:
            stream = self._held.open(name)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise self._changed(f"{name} is missing") from None
        except OSError as error:
            raise unreadable(self.folder, error) from None
        with stream:
            status = os.fstat(stream.fileno())
            if self._verified.get(name) != (stamp := (status.st_ino, status.st_size, status.st_mtime_ns)):
                if _entry(stream) != self.manifest.files[name]:
                    raise self._changed(f"{name} does not match its checksum")
                self._verified[name] = stamp
                stream.seek(0)
            yield stream

    def _changed(self, fault: str) -> MapError:
        if self._held.is_current:
            return damaged(self.folder, fault)
        return MapError(f"the map {self.folder} was removed while it was in use ({fault}): open it again")

    def read(self, name: str) -> builtins.bytes:
        with self.open(name) as stream:
            return stream.read()

    def array(self, name: str) -> Floats:
        """Read-only, and memory-mapped unless it is small."""
        with self.open(f"{name}.npy") as stream:
            try:
                return read_array(stream)
            except ValueError:
                raise damaged(self.folder, f"{name}.npy is not a plain array") from None
            except OSError as error:
                raise unreadable(self.folder, error) from None

    def table(self, kind: type[_Table], prefix: str) -> _Table:
        """A dataclass of arrays, each of which is stored under the prefix and its field's name."""
        return kind(*(self.array(f"{prefix}{field.name}") for field in fields(kind)))

    def views(self) -> list[View]:
        return [_view(entry) for entry in json.loads(self.read(VIEWS_FILE))]

    def reconstruction(self) -> Reconstruction:
        """The views, points and observations, which only an ordinary map keeps."""
        if not self.has("survey/points"):
            raise MapError(
                f"the map {self.folder} is compressed or coarse, and keeps no observations: "
                "use the ordinary map that it was made from"
            )
        views = self.views()
        learned = self._points(_LEARNED, views, self.learned_extractor) if self.learned_extractor else None
        return replace(self._points("survey", views, self.extractor), learned=learned)

    def _points(self, folder: str, views: list[View], extractor: Extractor) -> Reconstruction:
        seen = self.table(Observations, f"{folder}/seen-")
        return Reconstruction(
            views, self.array(f"{folder}/points"), self.array(f"{folder}/colours"), seen, extractor
        )


class MapWriter:
    """Fills a folder that `writing_map` then puts in place."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.manifest: Manifest | None = None
        """As `finish` wrote it."""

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

    def table(self, prefix: str, table: DataclassInstance) -> None:
        """Write what `MapStore.table` reads."""
        for field in fields(table):
            self.array(f"{prefix}{field.name}", getattr(table, field.name))

    def views(self, views: list[View]) -> None:
        (self.folder / VIEWS_FILE).write_text(json.dumps([_view_entry(view) for view in views]))

    def reconstruction(self, reconstruction: Reconstruction) -> None:
        self.views(reconstruction.views)
        self._points("survey", reconstruction)
        if reconstruction.learned:
            self._points(_LEARNED, reconstruction.learned)

    def _points(self, folder: str, reconstruction: Reconstruction) -> None:
        self.array(f"{folder}/points", reconstruction.points)
        self.array(f"{folder}/colours", reconstruction.colours)
        self.table(f"{folder}/seen-", reconstruction.observations)

    def copy(self, store: MapStore, name: str) -> None:
        """Copy one file of another map."""
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        with store.open(name) as source, (self.folder / name).open("wb") as target:
            shutil.copyfileobj(source, target)

    def finish(self, manifest: Manifest) -> Manifest:
        """Write the manifest, with the files' checksums and the oldest version that describes the map."""
        files = {}
        for path in sorted(self.folder.rglob("*")):
            if path.is_file() and path.name != FILE_NAME:
                with path.open("rb") as stream:
                    files[path.relative_to(self.folder).as_posix()] = _entry(stream)
        manifest = manifest.model_copy(update={"files": files})
        plain = manifest.model_copy(update={"lineage": None})
        if plain.world_from_frames.keys() == manifest.world_from_frames.keys():
            manifest = plain  # Its views are those that define the frame, so the lineage says nothing.
        self.manifest = manifest.model_copy(update={"version": manifest.oldest_version})
        content = self.manifest.model_dump(exclude=None if manifest.lineage else {"lineage"})
        write_json(self.folder / FILE_NAME, content)
        return self.manifest


def _entry(stream: BinaryIO) -> FileEntry:
    digest = hashlib.file_digest(cast(io.BufferedReader, stream), "sha256")
    return FileEntry(bytes=os.fstat(stream.fileno()).st_size, sha256=digest.hexdigest())


def _view_entry(view: View) -> dict[str, object]:
    pose = view.world_from_camera
    return {
        "name": view.name,
        "time_s": view.time_s,
        "camera": asdict(view.camera),
        "position": pose.translation.tolist(),
        "quaternion": pose.quaternion.tolist(),
    } | ({"exif_orientation": view.exif_orientation} if view.exif_orientation else {})


def _view(entry: dict[str, Any]) -> View:
    pose = Rigid.from_quaternion(entry["quaternion"], entry["position"])
    return View(
        entry["name"], entry["time_s"], Camera.from_dict(entry["camera"]), pose, entry.get("exif_orientation")
    )
