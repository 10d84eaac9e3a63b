"""Finding the photos under a folder, without the depth images, masks, thumbnails and textures among them."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import PIL.Image

from slam_core.runtime.progress import Progress
from slam_io.recordings.images.photos import IMAGE_SUFFIXES, UNREADABLE
from slam_io.text.names import some

# What tools name the images that they make from photos.
_DERIVED = (
    r"(?:depth|disparity|conf|confidence|mask|normal|segmentation|semantic|thumb|thumbnail|preview"
    r"|tex|texture|textured_output|albedo|diffuse|roughness|occlusion|map_kd)s?(?:[\W_]?(?:map|image)s?)?"
)
_DERIVED_NAME = re.compile(rf"(?:.*[\W\d_])?{_DERIVED}[\W\d_]*", re.IGNORECASE)  # depth_0001, 0001.depth
_DERIVED_PREFIX = re.compile(rf"{_DERIVED}[\W_]", re.IGNORECASE)  # mask_IMG_0001, if IMG_0001 is there.
_COLMAP_MASK = re.compile(r".*\.(?:jpe?g|png)\.png", re.IGNORECASE)
_SMALLER_COPIES = re.compile(r"(images)_[248]")  # As NeRF tools make them.
_MAX_MASK_LEVELS = 3  # A mask has two grey levels, and ARKit's confidence three.
_SYSTEM_FOLDERS = ("@eaDir", "__MACOSX")
_OUR_OUTPUTS = ("manifest.json", "session.json", "summary.json")
# What users may expect to be read with a folder of photos. Each remedy has a pattern for the names.
_NOT_READ = {
    "convert such pictures to JPEG or PNG": r".*\.(dng|cr[23]|nef|arw|raf|orf|rw2|gpr|jxl|jp2|gif)",
    "give a video or a bag as a source of its own": r".*\.(mp4|mov|m4v|avi|mkv|mts|webm|bag|mcap|r3d)",
    "give that file as the source, to use its poses": r"transforms.*\.json",
    "if these hold poses, they are damaged or in a format that is not read": (
        r"frame_\d+\.json|metadata(\.json)?|.*\.pose\.txt"
    ),
    "`map import` uses a COLMAP model's poses": r"images\.(bin|txt)",
}


def find_photos(root: Path, progress: Progress) -> list[Path]:
    """The images in a folder and its subfolders, folder by folder. What is left out is named in a note."""
    skipped: list[str] = []
    files = [path for folder in _folders(root, root, set(), skipped) for path in _visible(folder)]
    photos = list(filter(_is_image, files))
    for find_derived in (_derived_by_name, _derived_by_content):
        if len(derived := find_derived(photos)) < len(photos):
            skipped += [_series_name(series, root) for series in _series([p for p in photos if p in derived])]
            photos = [path for path in photos if path not in derived]
    if skipped:
        progress.note(
            f"left out {some(skipped)}, which seem to be depth images, masks, textures, copies or results. "
            "To use them, give a folder that holds only those"
        )
    for remedy, pattern in _NOT_READ.items():
        if names := [str(p.relative_to(root)) for p in files if re.fullmatch(pattern, p.name, re.IGNORECASE)]:
            progress.note(f"did not read {some(names)}: {remedy}")
    folders = dict.fromkeys(path.parent for path in photos)
    if subfolders := [f"{folder.relative_to(root)}/" for folder in folders if folder != root]:
        progress.note(f"reading the photos in the subfolders {some(subfolders)}")
    return photos


def image_files(folder: Path) -> list[Path]:
    """The images directly in a folder, `frame9` before `frame10`."""
    return list(filter(_is_image, _visible(folder)))


def natural_order(name: str) -> list[int | str]:
    """A sort key that compares runs of digits as numbers."""
    parts = re.split(r"(\d+)", name.lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def is_derived_name(name: str) -> bool:
    """Whether a name ends, apart from a number, in a word such as depth, mask or thumbnail."""
    return _DERIVED_NAME.fullmatch(name) is not None


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in IMAGE_SUFFIXES and not path.is_dir()


def _visible(folder: Path) -> list[Path]:
    found = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(found, key=lambda path: (natural_order(path.name), path.name))


def _folders(root: Path, folder: Path, visited: set[Path], skipped: list[str]) -> Iterator[Path]:
    """A folder and those below it that may hold photos. Links are followed, each target once."""
    visited.add(folder.resolve())
    yield folder
    for child in filter(Path.is_dir, _visible(folder)):
        is_loop = child.resolve() in visited or root.resolve().is_relative_to(child.resolve())
        if is_loop or child.name in _SYSTEM_FOLDERS:
            continue
        if not _is_derived_folder(child):
            yield from _folders(root, child, visited, skipped)
        elif any(map(_is_image, child.rglob("*"))):
            skipped.append(f"{child.relative_to(root)}/")


def _is_derived_folder(folder: Path) -> bool:
    copies = _SMALLER_COPIES.fullmatch(folder.name)
    return bool(
        is_derived_name(folder.name)
        or (copies and folder.with_name(copies[1]).is_dir())
        or any((folder / name).is_file() for name in _OUR_OUTPUTS)
    )


def _derived_by_name(images: list[Path]) -> set[Path]:
    """The images that are named like derived ones, or that a mesh's material file beside them names."""
    stems = {path.stem for path in images}
    materials = (file for folder in {path.parent for path in images} for file in folder.glob("*.mtl"))
    textures = {word for file in materials for word in re.split(r"[\s/\\]", file.read_text("latin-1"))}
    return {
        path
        for path in images
        if is_derived_name(path.stem)
        or _COLMAP_MASK.fullmatch(path.name)
        or ((prefix := _DERIVED_PREFIX.match(path.stem)) and path.stem[prefix.end() :] in stems)
        or path.name in textures
    }


def _derived_by_content(images: list[Path]) -> set[Path]:
    """The series of images whose middle one has one channel, with over 8 bits or only two or three values."""
    derived: set[Path] = set()
    for series in _series(images):
        with contextlib.suppress(*UNREADABLE), PIL.Image.open(series[len(series) // 2]) as picture:
            may_be_mask = picture.format == "PNG" and picture.mode in ("1", "L", "P")
            levels = len(picture.getcolors(_MAX_MASK_LEVELS) or ()) if may_be_mask else 0
            if picture.mode.startswith(("I", "F")) or levels > 1:
                derived.update(series)
    return derived


def _series(images: list[Path]) -> list[list[Path]]:
    """Group the images of a folder whose names differ only in their digits."""
    groups = defaultdict(list)
    for path in images:
        groups[path.parent, re.sub(r"\d+", "0", path.name)].append(path)
    return list(groups.values())


def _series_name(series: list[Path], root: Path) -> str:
    return str(series[0].relative_to(root)) + (f" and {len(series) - 1} like it" if series[1:] else "")
