"""Follows each of a session's edits from being accepted until the map shows it, or it is given up.

An edit that is made in a local frame waits, attached to a keyframe, until that keyframe is in the world.
An edit in the world goes to the sender, and is drawn over the map's content until that includes it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from slam_client.content.destinations import Destination
from slam_client.content.edits import Edit, UndeliveredEdit
from slam_client.content.sender import Delivered, EditSender
from slam_client.engines.interface import Attachment
from slam_client.link.settings import LinkSettings
from slam_client.link.updates import Described
from slam_core.errors import InputError
from slam_core.maps.annotations import Annotation

_NO_SERVER = "the session has no server"
_NO_FIX = "it was placed in a local frame that never got a fix"


@dataclass(frozen=True, eq=False)
class _LocalEdit:
    edit: Edit
    """With the annotation as it was given."""
    where: Attachment

    @cached_property
    def in_local(self) -> Annotation:
        """The annotation in the local map that holds it now. The given object, if it has not moved."""
        given = self.edit.annotation
        assert given is not None
        moved = given.moved(self.where.local_from_placed)
        return given if np.allclose(moved.vertices, given.vertices, rtol=0, atol=1e-9) else moved


class ContentEditor:
    def __init__(self, destination: Destination | None, relocate: Callable[[Attachment], Attachment]) -> None:
        self._destination = destination
        self._relocate = relocate
        self._sender: EditSender | None = None
        self._local: dict[str, _LocalEdit] = {}
        self._sent: dict[str, Delivered] = {}
        """Each annotation's latest edit, until the map shows it. Its time is infinite until confirmed."""
        self._undelivered: dict[str, UndeliveredEdit] = {}
        self._map_content: list[Annotation] = []

    @property
    def undelivered(self) -> list[UndeliveredEdit]:
        return list(self._undelivered.values())

    @property
    def awaits_fix(self) -> bool:
        return bool(self._destination and self._local)

    def edit(self, edit: Edit, attachment: Attachment | None = None) -> None:
        """Accept an edit: in the local frame of an attachment, or without one in the world."""
        if self._destination and not self._sender:
            self._sender = EditSender(self._destination, LinkSettings())
        is_only_here = self._is_only_here(edit.id)
        if edit.action == "add" and edit.id in self._local and not is_only_here:
            raise InputError(f"another annotation has the id {edit.id}: choose a new one")
        self._local.pop(edit.id, None)
        self._undelivered.pop(edit.id, None)
        if is_only_here and edit.action == "remove":
            return
        if is_only_here:
            edit = replace(edit, action="add")
        if attachment:
            self._place(edit, self._relocate(attachment))
        else:
            self._send(edit)

    def follow_map(self) -> None:
        """Move local content with its keyframes, and send what has reached the world."""
        relocated = {old: self._relocate(old) for old in {local.where for local in self._local.values()}}
        for local in list(self._local.values()):
            self._place(local.edit, relocated[local.where])

    def take_warnings(self) -> list[str]:
        """Collect the sender's results. Returns a warning for each edit that was refused."""
        warnings = []
        for result in self._sender.take_results() if self._sender else ():
            if isinstance(result, UndeliveredEdit):
                warnings.append(f"an annotation was not shared, as {result.reason}: {result}")
                self._give_up(result)
            else:
                self._undelivered.pop(result.edit.id, None)
                if (sent := self._sent.get(result.edit.id)) and sent.edit is result.edit:
                    self._sent[result.edit.id] = result
        return warnings

    def set_map_content(self, described: Described) -> None:
        """Take the map's annotations. They include every edit that was confirmed before they were fetched."""
        self._map_content = described.description.annotations
        self._sent = {key: sent for key, sent in self._sent.items() if sent.at_s > described.asked_at_s}

    def in_local(self, local_map: int | None) -> list[Annotation]:
        return [local.in_local for local in self._local.values() if local.where.local_map == local_map]

    def in_world(self) -> list[Annotation]:
        """The map's content under our own edits. What the map refused to add is still shown here."""
        shown: dict[str, Annotation | None] = {annotation.id: annotation for annotation in self._map_content}
        for failed in self._undelivered.values():
            if failed.action == "add" and failed.local_map is None:
                shown.setdefault(failed.id, failed.annotation)
        shown |= {key: sent.edit.annotation for key, sent in self._sent.items()}
        return [annotation for annotation in shown.values() if annotation]

    def flush(self, deadline_s: float) -> None:
        if self._sender:
            self._sender.flush(deadline_s)

    def close(self) -> None:
        """Stop at once. Every edit that is not confirmed is then in `undelivered`."""
        if self._sender:
            self._sender.close()
        self.take_warnings()
        for key, local in self._local.items():
            reason = _NO_FIX if self._destination else _NO_SERVER
            edit = replace(local.edit, annotation=local.in_local)
            self._undelivered[key] = UndeliveredEdit.of(edit, reason, local.where.local_map)

    def _is_only_here(self, annotation_id: str) -> bool:
        """Whether the annotation's addition is waiting for a fix or was refused, so that the map lacks it."""
        if local := self._local.get(annotation_id):
            return local.edit.action == "add"
        failed = self._undelivered.get(annotation_id)
        is_in_map = any(annotation.id == annotation_id for annotation in self._map_content)
        return bool(failed and failed.action == "add" and not is_in_map)

    def _place(self, edit: Edit, where: Attachment) -> None:
        assert edit.annotation is not None
        if where.world_from_local:
            self._local.pop(edit.id, None)
            in_world = edit.annotation.moved(where.world_from_local @ where.local_from_placed)
            self._send(replace(edit, annotation=in_world))
        else:
            self._local[edit.id] = _LocalEdit(edit, where)

    def _send(self, edit: Edit) -> None:
        if self._sender:
            self._sent[edit.id] = Delivered(edit, math.inf)
            self._sender.send(edit)
        else:
            self._give_up(UndeliveredEdit.of(edit, _NO_SERVER))

    def _give_up(self, failed: UndeliveredEdit) -> None:
        """Keep one entry for each annotation, which alone would bring the map to the intended state."""
        earlier = self._undelivered.get(failed.id)
        if earlier and earlier.action == "add" and failed.action == "update":
            failed = replace(failed, action="add")
        self._undelivered[failed.id] = failed
        if (sent := self._sent.get(failed.id)) and sent.edit.annotation is failed.annotation:
            del self._sent[failed.id]
