"""Keeping a map as it was before its last change, and going back to that."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from slam_core.errors import InputError
from slam_core.maps.manifest import FILE_NAME, VIEWS_FILE, Manifest, StoredSimilarity, read_manifest
from slam_core.maps.replacing import writing_map
from slam_core.maps.store import MapStore
from slam_core.storage.folders import replacing_folder


class Versions:
    """Before a change the map is copied to `pending`. That becomes `previous` only if the views then differ.

    So a change that fails, or that only adds the surface, keeps the older version, and `settle` can finish
    after a crash at any step.
    """

    def __init__(self, map_folder: Path, own_folder: Path) -> None:
        self._current = map_folder
        self._previous = own_folder / "previous"
        self._pending = own_folder / "pending"

    @property
    def can_restore(self) -> bool:
        return (self._previous / FILE_NAME).is_file()

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Keep the map as the previous version, if the block changes it."""
        self.settle()
        if (self._current / FILE_NAME).is_file():
            with replacing_folder(self._pending) as fresh:
                shutil.copytree(self._current, fresh, copy_function=_link_or_copy, dirs_exist_ok=True)
        try:
            yield
        finally:
            self.settle()

    def settle(self) -> None:
        """Make the pending copy the previous version if the map has changed since, and else drop it."""
        if not self._pending.exists():
            return
        if _views(self._pending) in (None, _views(self._current)):
            shutil.rmtree(self._pending)
        else:
            shutil.rmtree(self._previous, ignore_errors=True)
            self._pending.rename(self._previous)

    def restore(self) -> None:
        """Exchange the map and its previous version, so that this too can be undone. Content stays put."""
        if not self.can_restore:
            raise InputError("this place has no earlier version: one is kept when it is extended or scaled")
        with self.changing(), writing_map(self._current) as writer:
            previous = MapStore(self._previous)
            for name in previous.manifest.files:
                writer.copy(previous, name)
            writer.finish(_knowing(previous.manifest, read_manifest(self._current)))


def _knowing(restored: Manifest, newer: Manifest) -> Manifest:
    """The manifest, with the way back from the newer map's frames, in which content is after scaling."""
    newer_from = newer.world_from_frames
    if restored.frame_id == newer.frame_id or restored.frame_id not in newer_from:
        return restored
    own_from_newer = newer_from[restored.frame_id].inverse()
    links = {
        frame_id: StoredSimilarity.of(own_from_newer @ newer_from_frame)
        for frame_id, newer_from_frame in newer_from.items()
        if frame_id != restored.frame_id
    }
    lineage = restored.passed_on
    links |= lineage.world_from_earlier
    return restored.model_copy(update={"lineage": lineage.model_copy(update={"world_from_earlier": links})})


def _views(folder: Path) -> bytes | None:
    is_whole = (folder / FILE_NAME).is_file() and (folder / VIEWS_FILE).is_file()
    return (folder / VIEWS_FILE).read_bytes() if is_whole else None


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
