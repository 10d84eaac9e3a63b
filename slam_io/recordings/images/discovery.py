"""Finding the photos under a folder, without the depth images, masks and thumbnails among them."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import PIL.Image

from slam_core.runtime.progress import Progress
from slam_io.recordings.images.photos import IMAGE_SUFFIXES

_DERIVED = (
    r"depths?|depthmaps?|disparity|confidence|masks?|normals?|segmentations?|semantics?"
    r"|thumbs?|thumbnails?|previews?"
)
_DERIVED_FOLDER = re.compile(rf"(?:.*[\W_])?(?:{_DERIVED})(?:[\W_]*(?:maps?|images?|\d+))?", re.IGNORECASE)
_SMALLER_COPIES = re.compile(r"(images)_[248]")  # As NeRF tools make them.
_DERIVED_FILE = re.compile(rf"(?:.*[._-])?(?:{_DERIVED})|.*\.(?:jpe?g|png)", re.IGNORECASE)
_SYSTEM_FOLDERS = ("@eaDir", "__MACOSX")
_OUR_OUTPUTS = ("manifest.json", "session.json", "summary.json")
_MAX_NAMED = 5


def find_photos(root: Path, progress: Progress) -> list[Path]:
    """The images in a folder and its subfolders, folder by folder. What is left out is named in a note."""
    skipped: list[str] = []
    folders = {
        folder: files for folder in _folders(root, root, set(), skipped) if (files := image_files(folder))
    }
    if depth := [folder for folder, files in folders.items() if _is_depth(files[0])]:
        for folder in depth if len(depth) < len(folders) else ():
            skipped.append(f"{folder.relative_to(root)}/")
            del folders[folder]
    found = [path for files in folders.values() for path in files]
    derived = [path for path in found if _is_derived_file(path)]
    if 0 < len(derived) < len(found):
        skipped.append(derived[0].name + (f" and {len(derived) - 1} like it" if derived[1:] else ""))
        found = [path for path in found if not _is_derived_file(path)]
    if skipped:
        progress.note(
            f"left out {_some(skipped)}, which seem to hold depth images, masks, copies or results. "
            "To use such a subfolder, give it as the source"
        )
    if subfolders := [f"{folder.relative_to(root)}/" for folder in folders if folder != root]:
        progress.note(f"reading the photos in the subfolders {_some(subfolders)}")
    return found


def image_files(folder: Path) -> list[Path]:
    """The images directly in a folder, `frame9` before `frame10`."""
    return [path for path in _visible(folder) if path.suffix.lower() in IMAGE_SUFFIXES and not path.is_dir()]


def natural_order(name: str) -> list[int | str]:
    """A sort key that compares runs of digits as numbers."""
    parts = re.split(r"(\d+)", name.lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def _visible(folder: Path) -> list[Path]:
    found = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(found, key=lambda path: (natural_order(path.name), path.name))


def _folders(root: Path, folder: Path, visited: set[Path], skipped: list[str]) -> Iterator[Path]:
    """A folder and those below it that may hold photos. Links are followed, each target once."""
    visited.add(folder.resolve())
    yield folder
    for child in filter(Path.is_dir, _visible(folder)):
        if (
            child.name in _SYSTEM_FOLDERS
            or child.resolve() in visited
            or root.resolve().is_relative_to(child.resolve())
        ):
            continue
        if not _is_derived(child):
            yield from _folders(root, child, visited, skipped)
        elif any(path.suffix.lower() in IMAGE_SUFFIXES for path in child.rglob("*")):
            skipped.append(f"{child.relative_to(root)}/")


def _is_derived(folder: Path) -> bool:
    copies = _SMALLER_COPIES.fullmatch(folder.name)
    return bool(
        _DERIVED_FOLDER.fullmatch(folder.name)
        or (copies and folder.with_name(copies[1]).is_dir())
        or any((folder / name).is_file() for name in _OUR_OUTPUTS)
    )


def _is_derived_file(path: Path) -> bool:
    """Whether a file is named like `0001.depth.png`, `mask.png`, or COLMAP's mask `0001.jpg.png`."""
    return path.suffix.lower() == ".png" and _DERIVED_FILE.fullmatch(path.stem) is not None


def _is_depth(path: Path) -> bool:
    """Whether an image has one channel of more than 8 bits, as depth images do."""
    with (
        contextlib.suppress(OSError, ValueError, PIL.Image.DecompressionBombError),
        PIL.Image.open(path) as picture,
    ):
        return picture.mode.startswith(("I", "F"))
    return False


def _some(names: list[str]) -> str:
    more = len(names) - _MAX_NAMED
    return ", ".join(names[:_MAX_NAMED]) + (f" and {more} more" if more > 0 else "")
