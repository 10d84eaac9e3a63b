"""Record3D's .r3d file, which is a ZIP archive, and its "EXR + JPG sequence" folder.

Photo N is rgbd/N.jpg in the first and rgb/N.jpg in the second. One JSON file, `metadata` or
`metadata.json`, holds ARKit's poses as rows of qx qy qz qw x y z, and the intrinsics. The app's
MP4 is read by `video/file.py`.
"""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.errors import InputError
from slam_core.geometry.transforms import Rigid
from slam_core.runtime.progress import Progress
from slam_core.storage.reading import MAX_TEXT_BYTES, decode_text, parse_json
from slam_io.calibration.files import pinhole_of
from slam_io.calibration.intrinsics import Calibration
from slam_io.recordings.captures.posed_photos import (
    OPENGL_FROM_CAMERA,
    PosedPhoto,
    finite,
    open_posed_photos,
    reading_export,
)
from slam_io.recordings.images.photos import UNREADABLE, PhotoPath
from slam_io.recordings.recording import Recording
from slam_io.text.documents import lower_keys

_LAYOUTS = (("metadata", "rgbd"), ("metadata.json", "rgbd"), ("metadata.json", "rgb"))


def is_record3d(path: Path) -> bool:
    """An .r3d file, or a folder with the app's photos and metadata. Other tools write a metadata.json too."""
    if not path.is_dir():
        return path.suffix.lower() == ".r3d"
    if (found := _layout(path)) is None:
        return False
    text = _text(found[0]).lower()
    return found[1].name == "rgbd" or ('"poses"' in text and '"k"' in text)


def open_record3d(path: Path, calibration: Calibration | None, fps: float, progress: Progress) -> Recording:
    try:
        if (found := _layout(path if path.is_dir() else zipfile.Path(path))) is None:
            raise ValueError("it has no metadata or no photos")
        text = _text(found[0])
    except UNREADABLE as error:
        raise InputError(f"{path} is not Record3D's export ({error}): export it again") from None
    with reading_export(file := path / found[0].name, "Record3D"):
        entries = _entries(lower_keys(parse_json(text, file)), found[1], str(path), fps)
    recording = open_posed_photos(path, entries, calibration, progress)
    if len(entries) > 1 and not np.ptp([entry.world_from_camera.matrix for entry in entries], axis=0).any():
        progress.note(
            f"{path} has the same pose for every frame, as the front camera's do, so it is not used"
        )
        recording.poses = None
    return recording


def _layout(root: PhotoPath) -> tuple[PhotoPath, PhotoPath] | None:
    """The metadata file and the folder of photos."""
    pairs = ((root / metadata, root / photos) for metadata, photos in _LAYOUTS)
    return next((pair for pair in pairs if pair[0].is_file() and pair[1].is_dir()), None)


def _text(file: PhotoPath) -> str:
    with file.open("rb") as stream:
        return decode_text(stream.read(MAX_TEXT_BYTES))[0]


def _entries(metadata: dict[str, Any], photos: PhotoPath, origin: str, fps: float) -> list[PosedPhoto]:
    """One entry a frame. Older versions write only `fps` and the first frame's K, and no lists of them."""
    count = len(metadata["poses"]) or sum(file.name.endswith(".jpg") for file in photos.iterdir())
    poses = finite(metadata["poses"] or [[0, 0, 0, 1, 0, 0, 0]] * count).reshape(count, 7)
    stamps_s = metadata.get("frametimestamps") or [
        n / float(metadata.get("fps") or fps) for n in range(count)
    ]
    first = pinhole_of(finite(metadata["k"]).reshape(3, 3).T)  # K is column-major.
    pinholes = finite(metadata.get("perframeintrinsiccoeffs") or [first] * count).reshape(count, 4)
    size = int(metadata["w"]), int(metadata["h"])
    return [
        PosedPhoto(
            photos / f"{number}.jpg",
            time_s,
            Calibration(origin, size, tuple(pinholes[number].tolist())),
            Rigid.from_quaternion(poses[number, :4], poses[number, 4:]) @ OPENGL_FROM_CAMERA,
        )
        for number, time_s in enumerate(finite(stamps_s).reshape(count).tolist())
    ]
