"""`MAP.annotations.json`: a map's annotations, each with the id of the frame that its coordinates are in.

A map shows the annotations of the frames that its manifest knows, transformed into its own. All others stay
in the file, set aside. So replacing the map, or copying the file to another, never misplaces or loses one.
"""

from __future__ import annotations

import fcntl
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.earth.geodesy import Geodetic
from slam_core.errors import InputError, LimitError, MapError
from slam_core.geometry.transforms import Similarity
from slam_core.maps.annotations import MAX_ANNOTATIONS, MAX_BYTES, Annotation
from slam_core.maps.manifest import Manifest, read_manifest
from slam_core.runtime.progress import SILENT, Progress
from slam_core.storage.files import write_json
from slam_core.storage.formats import StoredFormat
from slam_core.storage.reading import is_unicode, parse_json, read_labels

FORMAT = StoredFormat("anchorslam-annotations", 2)
_UNKNOWN_FRAME = "unknown"


@dataclass(frozen=True, eq=False)
class _Entry:
    annotation: Annotation
    frame_id: str | None
    """None if the file names no frame and there is no map beside it."""
    origin: Geodetic | None
    """Of that frame, if it is on the Earth."""

    @staticmethod
    def of(annotation: Annotation, manifest: Manifest | None) -> _Entry:
        if manifest is None:
            return _Entry(annotation, None, None)
        return _Entry(annotation, manifest.frame_id, manifest.frame.origin)

    @staticmethod
    def parse(stored: dict[str, Any], beside: Manifest | None) -> _Entry:
        """An entry that names no frame, as in version 1, is in the frame of the map beside the file."""
        values = {**stored}
        frame_id, origin = values.pop("frame", None), values.pop("origin", None)
        if unknown := sorted(values.keys() - {field.name for field in fields(Annotation)}):
            raise ValueError(f"an annotation has the unknown key {unknown[0]!r}, which an edit would lose")
        if frame_id is None:
            return _Entry.of(Annotation(**values), beside)
        place = Geodetic(**{name: float(value) for name, value in {**origin}.items()}) if origin else None
        return _Entry(Annotation(**values), str(frame_id), place)

    def stored(self) -> dict[str, object]:
        values = {name: getattr(self.annotation, name) for name in ("id", "kind", "text", "colour")}
        values |= {name: getattr(self.annotation, name).tolist() for name in ("vertices", "indices")}
        return values | {"frame": self.frame_id} | ({"origin": asdict(self.origin)} if self.origin else {})


class _Contents:
    """The file's entries as one map sees them."""

    def __init__(self, entries: list[_Entry], own: Manifest | None, beside: Manifest | None) -> None:
        """`own` is the map that the caller has open, if any, and `beside` the one that is now on disk."""
        self.entries = entries
        self.manifest = own or beside
        self._frame_id = self.manifest.frame_id if self.manifest else None
        self._own_from: dict[str | None, Similarity] = {}
        if own and beside and own.frame_id in (beside_from := beside.world_from_frames):
            own_from_beside = beside_from[own.frame_id].inverse()  # A rebuild has replaced the caller's map.
            self._own_from.update((name, own_from_beside @ each) for name, each in beside_from.items())
        self._own_from.update(self.manifest.world_from_frames.items() if self.manifest else ())

    def shows(self, entry: _Entry) -> bool:
        return entry.frame_id == self._frame_id or entry.frame_id in self._own_from

    def in_own_frame(self, entry: _Entry) -> Annotation:
        is_there = entry.frame_id == self._frame_id
        return entry.annotation if is_there else entry.annotation.moved(self._own_from[entry.frame_id])

    @property
    def shown(self) -> list[Annotation]:
        return [self.in_own_frame(entry) for entry in self.entries if self.shows(entry)]

    @property
    def aside(self) -> list[_Entry]:
        return [entry for entry in self.entries if not self.shows(entry)]

    def add(self, new: Sequence[Annotation]) -> list[Annotation]:
        """Add those whose ids are free, and return those whose id a different annotation has."""
        held = {annotation.id: annotation for annotation in self.shown}
        self.entries += [_Entry.of(each, self.manifest) for each in new if each.id not in held]
        self.check_size()
        return [each for each in new if each.id in held and not _are_equal(each, held[each.id])]

    def rows_of(self, annotation_id: str, remedy: str) -> list[int]:
        """The rows of the shown annotation with this id, or else of those set aside."""
        rows = [row for row, entry in enumerate(self.entries) if entry.annotation.id == annotation_id]
        if not rows:
            raise InputError(f"there is no annotation {annotation_id!r}: {remedy}")
        return [row for row in rows if self.shows(self.entries[row])] or rows

    def check_size(self) -> None:
        if len(shown := self.shown) > MAX_ANNOTATIONS or sum(each.bytes for each in shown) > MAX_BYTES:
            raise LimitError(
                f"a map holds at most {MAX_ANNOTATIONS} annotations of {MAX_BYTES // 2**20} MiB "
                "together: remove some, or simplify the model"
            )


class AnnotationFile:
    """The annotations of a map.

    Coordinates go in and come out in the frame of `manifest`. Whoever has a map open passes its manifest,
    since a rebuild may replace the map at any time. The default is the map that is on disk at each call.
    """

    def __init__(
        self, map_folder: Path, progress: Progress = SILENT, manifest: Manifest | None = None
    ) -> None:
        self._folder = map_folder.resolve()
        self._progress = progress
        self._manifest = manifest
        self.path = self._folder.with_name(f"{self._folder.name}.annotations.json")

    def read(self) -> list[Annotation]:
        """The annotations that can be placed in the map. A note tells of any others."""
        contents = self._load()
        if count := len(contents.aside):
            self._progress.note(
                f"{self.path} holds annotations in another map's frame, which are set aside and not shown "
                f"({count} of {len(contents.entries)}). Put that map back, or if their coordinates hold "
                f"in this one too, run `anchorslam annotate {self._folder} --adopt`"
            )
        return contents.shown

    def set_aside(self) -> list[Annotation]:
        """The annotations that cannot be placed in the map, each in its own frame."""
        return [entry.annotation for entry in self._load().aside]

    def add(self, new: Sequence[Annotation]) -> None:
        """Add annotations. The same one again changes nothing, so a client may safely retry."""
        with self._editing() as contents:
            if refused := contents.add(new):
                raise InputError(f"another annotation has the id {refused[0].id}: choose a new one")

    def merge(self, new: Sequence[Annotation]) -> list[Annotation]:
        """As `add`, but an annotation whose id a different one has is returned instead of refused."""
        with self._editing() as contents:
            return contents.add(new)

    def replace(self, changed: Annotation) -> None:
        """Put an annotation in the place of the one with its id."""
        with self._editing() as contents:
            row = contents.rows_of(changed.id, "it may have been removed")[0]
            contents.entries[row] = _Entry.of(changed, contents.manifest)
            contents.check_size()

    def remove(self, annotation_id: str) -> None:
        with self._editing() as contents:
            for row in reversed(contents.rows_of(annotation_id, "--list shows the ids")):
                del contents.entries[row]

    def adopt(self) -> None:
        """Show those set aside: at their latitude and longitude if both frames have any, else unmoved."""
        with self._editing() as contents:
            origin = contents.manifest.frame.origin if contents.manifest else None
            aside = contents.aside
            contents.entries = list(filter(contents.shows, contents.entries))
            for entry in aside:
                annotation = entry.annotation
                if origin and entry.origin:
                    annotation = annotation.moved(enu_from_enu(origin, entry.origin))
                if contents.add([annotation]):
                    contents.add([replace(annotation, id=uuid.uuid4().hex[:12])])

    def check(self) -> None:
        """Raise if the file could not be edited."""
        self._load(for_editing=True)

    def record_frames(self) -> None:
        """Write down each entry's frame, before the map that implies it is replaced."""
        with self._editing() as contents:
            contents.entries = [replace(e, frame_id=e.frame_id or _UNKNOWN_FRAME) for e in contents.entries]

    def convert(self) -> None:
        """Rewrite the shown annotations in the map's own frame, for programs that read the file directly."""
        with self._editing() as contents:
            shown = [_Entry.of(each, contents.manifest) for each in contents.shown]
            contents.entries = shown + contents.aside

    def _load(self, for_editing: bool = False) -> _Contents:
        if not self.path.exists():
            return _Contents([], self._manifest, None if self._manifest else self._map_beside())
        if for_editing and not is_unicode(self.path):
            raise InputError(
                f"{self.path} is not in UTF-8, and an edit could garble its labels: save it as UTF-8"
            )
        content = parse_json(read_labels(self.path, self._progress), self.path)
        if not FORMAT.describes(content, self.path):
            raise InputError(f"{self.path} is not an annotations file: move it away")
        beside = self._map_beside()
        try:
            stored = [*content["annotations"], *content.get("set_aside", ())]
            entries = [_Entry.parse(each, self._manifest or beside) for each in stored]
        except (KeyError, TypeError, ValueError, OverflowError, InputError) as error:
            raise InputError(f"{self.path} is damaged ({error}): correct it or move it away") from None
        return _Contents(entries, self._manifest, beside)

    def _map_beside(self) -> Manifest | None:
        try:
            return read_manifest(self._folder)
        except MapError:
            return None

    @contextmanager
    def _editing(self) -> Iterator[_Contents]:
        """Read, let edit, and write. A lock keeps a server and a command from losing each other's edits."""
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)
            contents = self._load(for_editing=True)
            yield contents
            lists = {"annotations": filter(contents.shows, contents.entries), "set_aside": contents.aside}
            stored = {name: [entry.stored() for entry in entries] for name, entries in lists.items()}
            write_json(self.path, FORMAT.header | stored)
        finally:
            os.close(folder)


def enu_from_enu(origin: Geodetic, other_origin: Geodetic) -> Similarity:
    """From east, north and up at `other_origin` to the same at `origin`."""
    rigid = origin.earth_from_enu.inverse() @ other_origin.earth_from_enu
    return Similarity(1.0, rigid.rotation, rigid.translation)


def _are_equal(first: Annotation, second: Annotation) -> bool:
    """Equal but for the rounding of a change of frame."""
    return (
        (first.kind, first.text, first.colour) == (second.kind, second.text, second.colour)
        and np.array_equal(first.indices, second.indices)
        and first.vertices.shape == second.vertices.shape
        and np.allclose(first.vertices, second.vertices, rtol=0, atol=1e-6)
    )
