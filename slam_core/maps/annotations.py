"""Content that is placed in the world, and the versioned file beside a map that keeps it."""

from __future__ import annotations

import fcntl
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, get_args

import numpy as np

from slam_core.arrays import Floats, Ints
from slam_core.errors import InputError, LimitError
from slam_core.geometry.transforms import Similarity
from slam_core.runtime.progress import SILENT, Progress
from slam_core.storage.files import write_json
from slam_core.storage.formats import StoredFormat
from slam_core.storage.reading import is_unicode, parse_json, read_labels

Kind = Literal["label", "quad", "wireframe", "mesh"]

FORMAT = StoredFormat("anchorslam-annotations", 1)
MAX_TEXT_LENGTH = 1000
MAX_ANNOTATIONS = 2000
MAX_BYTES = 12 * 2**20
"""Of all of a map's annotations as they are sent: about 200,000 vertices with their triangles."""

_VERTICES = {"label": 1, "quad": 4}
_CORNERS = {"wireframe": 2, "mesh": 3}


@dataclass(frozen=True, eq=False)
class Annotation:
    kind: Kind
    vertices: Floats
    """(n, 3): one for a label, four for a quad."""
    text: str = ""
    indices: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """Vertex numbers, flat: pairs for a wireframe, triples for a mesh."""
    colour: int = 0xFFC400
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    def __post_init__(self) -> None:
        object.__setattr__(self, "vertices", np.atleast_2d(np.asarray(self.vertices, float)))
        object.__setattr__(self, "indices", np.asarray(self.indices, np.int64).ravel())
        if fault := self._fault():
            raise InputError(f"an annotation {fault}")

    def _fault(self) -> str | None:
        count = len(self.vertices)
        if self.kind not in get_args(Kind):
            return f"cannot be a {self.kind!r}: use one of {', '.join(get_args(Kind))}"
        if self.vertices.shape != (count, 3) or not (np.abs(self.vertices) < 1e9).all():
            return "needs finite x, y, z for every vertex"
        if count != _VERTICES.get(self.kind, max(count, 2)):
            return f"that is a {self.kind} needs {_VERTICES.get(self.kind, 'more')} vertices, not {count}"
        if len(self.indices) % _CORNERS.get(self.kind, 1) or (self.kind in _CORNERS) != bool(
            len(self.indices)
        ):
            return "needs indices in pairs for a wireframe, in triples for a mesh, and else none"
        if ((self.indices < 0) | (self.indices >= count)).any():
            return f"with {count} vertices needs indices from 0 to {count - 1}"
        if not isinstance(self.text, str) or len(self.text) > MAX_TEXT_LENGTH:
            return f"takes a text of at most {MAX_TEXT_LENGTH} characters"
        if re.search("[\ud800-\udfff]", self.text):
            return "has a text in a legacy code page: set the terminal to UTF-8"
        if not re.fullmatch(r"[A-Za-z0-9-]{1,64}", self.id):
            return "needs an id of up to 64 letters, digits and hyphens"
        return None if 0 <= self.colour <= 0xFFFFFF else "needs a colour as 0xRRGGBB"

    @property
    def bytes(self) -> int:
        return 24 * len(self.vertices) + 4 * len(self.indices) + 4 * len(self.text) + 100

    @property
    def edges(self) -> Ints:
        """Pairs of vertex numbers."""
        if self.kind == "wireframe":
            return self.indices.reshape(-1, 2)
        loops = self.indices.reshape(-1, 3) if self.kind == "mesh" else np.arange(len(self.vertices))[None]
        return np.stack([loops, np.roll(loops, -1, axis=1)], axis=2).reshape(-1, 2)

    def moved(self, new_from_old: Similarity) -> Annotation:
        return replace(self, vertices=new_from_old.apply(self.vertices))


class AnnotationFile:
    """`NAME.annotations.json` beside the map `NAME`, so that rebuilding the map leaves it alone."""

    def __init__(self, map_folder: Path, progress: Progress = SILENT) -> None:
        self._progress = progress
        folder = map_folder.resolve()
        self.path = folder.with_name(f"{folder.name}.annotations.json")

    def read(self) -> list[Annotation]:
        if not self.path.exists():
            return []
        content = parse_json(read_labels(self.path, self._progress), self.path)
        if not FORMAT.describes(content, self.path):
            raise InputError(f"{self.path} is not an annotations file: move it away")
        try:
            return [Annotation(**entry) for entry in content["annotations"]]
        except (KeyError, TypeError, ValueError, OverflowError, InputError) as error:
            raise InputError(f"{self.path} is damaged ({error}): correct it or move it away") from None

    def add(self, new: Sequence[Annotation]) -> None:
        """Add annotations. The same one again changes nothing, so a client may safely retry."""
        with self._editing() as annotations:
            held = {annotation.id: _entry(annotation) for annotation in annotations}
            for annotation in new:
                if held.get(annotation.id, _entry(annotation)) != _entry(annotation):
                    raise InputError(f"another annotation has the id {annotation.id}: choose a new one")
            annotations += [annotation for annotation in new if annotation.id not in held]
            _check_size(annotations)

    def replace(self, changed: Annotation) -> None:
        """Put an annotation in the place of the one with its id."""
        with self._editing() as annotations:
            if all(annotation.id != changed.id for annotation in annotations):
                raise InputError(f"there is no annotation {changed.id!r}: it may have been removed")
            annotations[:] = [changed if old.id == changed.id else old for old in annotations]
            _check_size(annotations)

    def remove(self, annotation_id: str) -> None:
        with self._editing() as annotations:
            if all(annotation.id != annotation_id for annotation in annotations):
                raise InputError(f"there is no annotation {annotation_id!r}: --list shows the ids")
            annotations[:] = [annotation for annotation in annotations if annotation.id != annotation_id]

    @contextmanager
    def _editing(self) -> Iterator[list[Annotation]]:
        """Read, let edit, and write. A lock keeps a server and a command from losing each other's edits."""
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)
            if self.path.exists() and not is_unicode(self.path):
                raise InputError(
                    f"{self.path} is not in UTF-8, and an edit could garble its labels: save it as UTF-8"
                )
            annotations = self.read()
            yield annotations
            entries = [_entry(annotation) for annotation in annotations]
            write_json(self.path, FORMAT.header | {"annotations": entries})
        finally:
            os.close(folder)


def _check_size(annotations: Sequence[Annotation]) -> None:
    if len(annotations) > MAX_ANNOTATIONS or sum(a.bytes for a in annotations) > MAX_BYTES:
        raise LimitError(
            f"a map holds at most {MAX_ANNOTATIONS} annotations of {MAX_BYTES // 2**20} MiB "
            "together: remove some, or simplify the model"
        )


def _entry(annotation: Annotation) -> dict[str, object]:
    arrays = {"vertices": annotation.vertices.tolist(), "indices": annotation.indices.tolist()}
    return {name: getattr(annotation, name) for name in ("id", "kind", "text", "colour")} | arrays
