"""One place on disk.

    FOLDER/ID                     its map, if it has one yet, with the usual files beside it
    FOLDER/ID.place/place.json    its name
    FOLDER/ID.place/scans/        its scans, oldest first
    FOLDER/ID.place/previous/     its map as it was before the last change

A map that is copied or built into the folder is a place too, with its folder's name. The id of a scanned
place is random, so nothing that a caller sends ever becomes a path.
"""

from __future__ import annotations

import glob
import os
import secrets
import shutil
import threading
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from loc_server.service.metrics import log_failure
from loc_server.service.places.scan import Scan
from loc_server.service.places.versions import Versions
from slam_core.errors import InputError
from slam_core.maps.manifest import FILE_NAME
from slam_core.storage.files import make_folder
from slam_core.storage.formats import StoredFormat
from slam_io.recordings.scans.format import Entry, read_entry, write_entry
from slam_io.recordings.scans.reading import is_scan

_FORMAT = StoredFormat("anchorslam-place", 1)
_SUFFIX = ".place"
_REPORT = ".report.html"
_BESIDE = ("", ".annotations.json", _REPORT, _SUFFIX)  # What a place has in the folder, after its id.
_TRASH = ".deleted-"
_MAX_NAME = 80
_INVISIBLE = ("Cc", "Cs", "Zl", "Zp")  # Unicode's categories of control characters, surrogates and breaks.


class _Record(Entry):
    name: str


class Place:
    def __init__(self, folder: Path, place_id: str) -> None:
        self.id = place_id
        self.name = place_id
        self.map_folder = folder / place_id
        self._own = folder / f"{place_id}{_SUFFIX}"
        self.versions = Versions(self.map_folder, self._own)
        self.changing = threading.Lock()
        """Held by whatever writes the map: a build, or a request to scale, restore or delete it."""
        self.scans: dict[str, Scan] = {}
        """It is replaced and never changed, so any thread may go through it."""
        self._read()

    @staticmethod
    def create(folder: Path, name: str) -> Place:
        place = Place(folder, f"place-{secrets.token_hex(4)}")
        place.rename(name)
        return place

    @property
    def exists(self) -> bool:
        return self.has_map or self._own.is_dir()

    @property
    def has_map(self) -> bool:
        return (self.map_folder / FILE_NAME).is_file()

    def rename(self, name: str) -> None:
        write_entry(_Record(name=name), _FORMAT, self._own / "place.json")
        self.name = name

    def add_scan(self, video_bytes: int | None) -> Scan:
        scan = Scan.create(self._own / "scans", video_bytes)
        self.scans = self.scans | {scan.id: scan}
        return scan

    def delete_scan(self, scan: Scan) -> None:
        """Delete a scan. If it was built, the map's report goes too, since that may show its pictures."""
        self.scans = {key: other for key, other in self.scans.items() if other is not scan}
        with scan.closing():
            report = self.map_folder.with_name(f"{self.id}{_REPORT}")
            _delete([scan.folder, report] if scan.is_built else [scan.folder], self.map_folder.parent)

    def delete(self) -> None:
        """Delete the map, its content, its earlier version and its scans."""
        folder = self.map_folder.parent
        for scan in self.scans.values():
            self.delete_scan(scan)
        hidden = [folder / f".{self.id}.unfinished", *folder.glob(f".{glob.escape(self.id)}.swap-*")]
        _delete([*(folder / f"{self.id}{suffix}" for suffix in _BESIDE), *hidden], folder)

    def _read(self) -> None:
        """Read the name and the scans. One that is damaged is logged and left alone, and harms no other."""
        try:
            if (record := self._own / "place.json").exists():
                self.name = read_entry(_Record, _FORMAT, record).name
        except (InputError, OSError) as error:
            log_failure("name not read", error, map=self.id)
        for folder in filter(is_scan, sorted(self._own.glob("scans/*"))):
            try:
                self.scans[folder.name] = Scan.open(folder)
            except (InputError, OSError) as error:
                log_failure("scan not read", error, map=self.id)


def place_ids(folder: Path) -> set[str]:
    """The ids of the folder's maps, and of the places that have none yet."""
    found = [*folder.glob(f"[!.]*/{FILE_NAME}"), *folder.glob(f"[!.]*{_SUFFIX}/place.json")]
    return {path.parent.name if path.name == FILE_NAME else path.parent.stem for path in found}


def folder_of_places(arguments: Sequence[str]) -> tuple[Path | None, list[str]]:
    """Split a command's arguments into the folder of places, if there is one, and the maps.

    A folder that does not exist is made if its name ends in a slash. Without that it is a mistyped map.
    """
    for argument in arguments:
        if argument.endswith("/") and "=" not in argument and not os.path.lexists(argument.rstrip("/")):
            make_folder(Path(argument))
    folders = [argument for argument in arguments if _holds_places(Path(argument))]
    if len(folders) > 1:
        raise InputError(f"{folders[0]} and {folders[1]} are both folders of places: serve one at a time")
    return Path(folders[0]) if folders else None, [other for other in arguments if other not in folders]


def _holds_places(folder: Path) -> bool:
    """Whether it is not itself a map, and is either empty or has a place in it."""
    if not folder.is_dir() or (folder / FILE_NAME).exists():
        return False
    return bool(place_ids(folder)) or not any(folder.glob("[!.]*"))


def checked_name(text: str) -> str:
    """A name as it is kept: one line of any printable text, with single spaces."""
    name = unicodedata.normalize("NFC", " ".join(text.split()))
    if not 0 < len(name) <= _MAX_NAME or any(unicodedata.category(sign) in _INVISIBLE for sign in name):
        raise InputError(f"a place's name is 1 to {_MAX_NAME} printable characters: choose another")
    return name


def empty_trash(folder: Path) -> None:
    """Finish the deletions that a crash has cut short."""
    for trash in folder.glob(f"{_TRASH}*"):
        shutil.rmtree(trash, ignore_errors=True)


def _delete(paths: list[Path], folder: Path) -> None:
    """Move each away in one step first, so that none is ever left in part. A link's target stays."""
    trash = make_folder(folder / f"{_TRASH}{secrets.token_hex(4)}")
    for path in paths:
        if path.exists() or path.is_symlink():
            path.rename(trash / path.name)
    shutil.rmtree(trash, ignore_errors=True)
