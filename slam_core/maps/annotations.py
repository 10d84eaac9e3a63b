"""Content that is placed in the world: labels, quads, wireframes and meshes."""

from __future__ import annotations

import re
import uuid
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

import numpy as np

from slam_core.arrays import Floats, Ints
from slam_core.errors import InputError
from slam_core.geometry.transforms import Similarity

Kind = Literal["label", "quad", "wireframe", "mesh"]

MAX_TEXT_LENGTH = 1000
MAX_ANNOTATIONS = 2000
MAX_BYTES = 12 * 2**20
"""Of all of a map's annotations as they are sent: about 200,000 vertices with their triangles."""

_VERTEX_COUNTS = {"label": 1, "quad": 4}
_INDICES_PER_ELEMENT = {"wireframe": 2, "mesh": 3}


@dataclass(frozen=True, eq=False)
class Annotation:
    """One piece of content. The id stays the same when it is changed or moved."""

    kind: Kind
    vertices: Floats
    """(n, 3): one for a label, four for a quad."""
    text: str = ""
    indices: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """Vertex numbers, flat: pairs for a wireframe, triples for a mesh."""
    colour: int = 0xFFC400
    """0xRRGGBB."""
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    def __post_init__(self) -> None:
        object.__setattr__(self, "vertices", np.atleast_2d(np.asarray(self.vertices, float)))
        object.__setattr__(self, "indices", np.asarray(self.indices, np.int64).ravel())
        if fault := self._fault():
            raise InputError(f"an annotation {fault}")
        object.__setattr__(self, "colour", int(self.colour))  # A JSON tool may have written 255.0.

    def _fault(self) -> str | None:
        count = len(self.vertices)
        if self.kind not in get_args(Kind):
            return f"cannot be a {self.kind!r}: use one of {', '.join(get_args(Kind))}"
        if self.vertices.shape != (count, 3) or not (np.abs(self.vertices) < 1e9).all():
            return "needs finite x, y, z for every vertex"
        if count != _VERTEX_COUNTS.get(self.kind, max(count, 2)):
            return (
                f"that is a {self.kind} needs {_VERTEX_COUNTS.get(self.kind, 'more')} vertices, not {count}"
            )
        step = _INDICES_PER_ELEMENT.get(self.kind)
        if bool(step) != bool(len(self.indices)) or len(self.indices) % (step or 1):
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
        """An upper estimate of its size on the wire."""
        return 24 * len(self.vertices) + 4 * len(self.indices) + 4 * len(self.text) + 100

    @property
    def edges(self) -> Ints:
        """Pairs of vertex numbers."""
        if self.kind == "wireframe":
            return self.indices.reshape(-1, 2)
        loops = self.indices.reshape(-1, 3) if self.kind == "mesh" else np.arange(len(self.vertices))[None]
        return np.stack([loops, np.roll(loops, -1, axis=1)], axis=2).reshape(-1, 2)

    def moved(self, new_from_old: Similarity) -> Annotation:
        """The same content in another frame."""
        return replace(self, vertices=new_from_old.apply(self.vertices))
