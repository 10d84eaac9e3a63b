"""An edit of a map's annotations, and the report of one that did not reach the map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from slam_core.maps.annotations import Annotation

Action = Literal["add", "update", "remove"]


@dataclass(frozen=True, eq=False)
class Edit:
    action: Action
    id: str
    annotation: Annotation | None = None
    """None for a removal."""


@dataclass(frozen=True, eq=False, kw_only=True)
class UndeliveredEdit(Edit):
    """An edit that the session accepted, and that the map has not confirmed."""

    reason: str
    local_map: int | None = None
    """The local map in whose frame the annotation is. None if it is in the world."""

    @staticmethod
    def of(edit: Edit, reason: str, local_map: int | None = None) -> UndeliveredEdit:
        return UndeliveredEdit(edit.action, edit.id, edit.annotation, reason=reason, local_map=local_map)

    def __str__(self) -> str:
        if self.annotation is None:
            return f"remove {self.id}"
        centre = self.annotation.vertices.mean(axis=0).round(4).tolist()
        frame = "" if self.local_map is None else f" in local map {self.local_map}"
        return f"{self.action} {self.annotation.kind} {self.id} {self.annotation.text!r} at {centre}{frame}"


class UndeliveredWarning(UserWarning):
    """A session closed with annotation edits that it could not deliver. `edits` holds them."""

    def __init__(self, edits: Sequence[UndeliveredEdit]) -> None:
        super().__init__(edits)
        self.edits = list(edits)

    def __str__(self) -> str:
        by_reason: dict[str, list[str]] = {}
        for edit in self.edits:
            by_reason.setdefault(edit.reason, []).append(str(edit))
        parts = [f"{', '.join(edits)} ({reason})" for reason, edits in by_reason.items()]
        return f"annotation edits were not delivered, and are in `Session.undelivered`: {'; '.join(parts)}"
