"""Putting a new map at a path, so that an interruption at any step harms no map and no annotation."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from slam_core.errors import MapError
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.manifest import FILE_NAME, FORMAT, VIEWS_FILE, Manifest
from slam_core.maps.store import MapStore, MapWriter
from slam_core.runtime.progress import SILENT, Progress
from slam_core.storage.files import make_folder
from slam_core.storage.folders import replacing_folder

_OWN_NAMES = {FILE_NAME, VIEWS_FILE, "survey", "cells", "places", "codec", "mesh", "patches", "surface"}


def check_destination(folder: Path) -> None:
    """A map may replace a map or an empty folder, and nothing else of the user's."""
    make_folder(folder.resolve().parent)
    AnnotationFile(folder).check()
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return
    manifest = folder / FILE_NAME
    if not (manifest.is_file() and FORMAT.name.encode() in manifest.read_bytes()[:200]):
        raise MapError(f"{folder} exists and is not a map, so it is not replaced: choose another --out")
    if others := [p.name for p in folder.iterdir() if p.name not in _OWN_NAMES and p.name[0] != "."]:
        raise MapError(
            f"the map {folder} also holds {others[0]}, which replacing it would delete: "
            "move that away, or choose another --out"
        )


@contextmanager
def writing_map(
    folder: Path, progress: Progress = SILENT, source: MapStore | None = None
) -> Iterator[MapWriter]:
    """A writer whose map takes the place of `folder` if the block completes.

    The annotations of `source`, a map in the same frame, are copied to it. If annotations that are already
    there cannot be placed in the new map, the old map is kept beside it with them, and a note says so.
    """
    check_destination(folder)
    file, kept = AnnotationFile(folder), None
    with replacing_folder(folder) as fresh:
        yield (writer := MapWriter(fresh))
        assert writer.manifest, "the block must call `finish`"
        if file.path.exists():
            file.record_frames()
            kept = _keep_if_needed(folder.resolve(), writer.manifest)
        if source and source.folder.resolve() != folder.resolve():
            _copy_annotations(source, AnnotationFile(folder, manifest=writer.manifest), progress)
    if file.path.exists():
        file.convert()
        AnnotationFile(folder, progress).read()  # For its note on those set aside.
    if kept:
        progress.note(f"the map that was at {folder} is kept as {kept}, with its annotations")


def _keep_if_needed(folder: Path, new: Manifest) -> Path | None:
    """Copy the old map to `MAP.earlier1`, or the next free number, if annotations mean nothing without it."""
    old = AnnotationFile(folder)
    still_shown = {annotation.id for annotation in AnnotationFile(folder, manifest=new).read()}
    if all(annotation.id in still_shown for annotation in old.read()):
        return None
    names = (folder.with_name(f"{folder.name}.earlier{number}") for number in count(1))
    kept = next(name for name in names if not (name.exists() or AnnotationFile(name).path.exists()))
    with replacing_folder(kept) as fresh:
        shutil.copytree(folder, fresh, copy_function=_link_or_copy, dirs_exist_ok=True)
    AnnotationFile(kept).add(old.read())
    return kept


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _copy_annotations(source: MapStore, target: AnnotationFile, progress: Progress) -> None:
    annotations = AnnotationFile(source.folder, progress, source.manifest).read()
    if annotations and (differing := target.merge(annotations)):
        progress.note(
            f"{target.path} keeps its own version of {len(differing)} of the annotations of {source.folder}, "
            f"such as {differing[0].id}. To take the other, remove it there and repeat the command"
        )
