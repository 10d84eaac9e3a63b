"""The "All Data" export of Laan Labs' 3D Scanner App.

Each frame_N.json holds ARKit's pose, intrinsics and time, and now and then a GPS fix. Only some have a
photo, frame_N.jpg. The depth and confidence images, thumbnails and textures beside them are not photos.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from slam_core.earth.geomagnetism import is_unix_time
from slam_core.runtime.progress import Progress
from slam_io.calibration.files import pinhole_of
from slam_io.calibration.intrinsics import Calibration
from slam_io.logs.gps import gps_track
from slam_io.recordings.captures.posed_photos import (
    PosedPhoto,
    finite,
    open_posed_photos,
    opengl_pose,
    read_fields,
    reading_export,
    with_camera_files,
)
from slam_io.recordings.images.discovery import image_files
from slam_io.recordings.recording import Recording, StartTime

_APP = "3D Scanner App"
_FRAME = re.compile(r"frame_\d+")
# The frame's time, then the fix as a `GpsTrack` takes it, then the Unix time of the fix.
_FIX_FIELDS = ("time", "latitude", "longitude", "altitude", "horizontalaccuracy", "gpstime")


def is_scanner_app_export(path: Path) -> bool:
    """Whether a frame_N.json in the folder has the app's key for the pose. Other tools use the name too."""
    files = sorted(path.glob("frame_*.json"))[:3]
    return any(b"cameraposearframe" in _start_of(file).replace(b"\0", b"").lower() for file in files)


def open_scanner_app_export(
    folder: Path, calibration: Calibration | None, fps: float, progress: Progress
) -> Recording:
    photos = [path for path in image_files(folder) if _FRAME.fullmatch(path.stem)]
    photo_of = {file: photo for photo, file in with_camera_files(photos, folder, progress)}
    entries, fixes = [], []
    for file in sorted(path for path in folder.glob("*.json") if _FRAME.fullmatch(path.stem)):
        with reading_export(file, _APP):
            fields = read_fields(file)
            if fields.get("hasgps") and fields.keys() >= set(_FIX_FIELDS):
                fixes.append(finite([fields[name] for name in _FIX_FIELDS]).reshape(6))
            if file in photo_of:
                own = Calibration(str(file), None, pinhole_of(finite(fields["intrinsics"])))
                pose = opengl_pose(fields["cameraposearframe"])
                entries.append(PosedPhoto(photo_of[file], finite(fields["time"]).item(), own, pose))
    recording = open_posed_photos(folder, entries, calibration, progress)
    rows = np.reshape(fixes, (-1, 6))
    if (track := gps_track(rows[:, :5], "sea level", str(folder))) is None:
        return recording

    # A fix is older than the frame that carries it, so the freshest one ties the clocks best.
    start_utc_s = next(iter(recording)).time_s + float((rows[:, 5] - rows[:, 0]).max())
    start = StartTime(start_utc_s, "the scan's own GPS clock") if is_unix_time(start_utc_s) else None
    return replace(recording.with_gps(track), start=start)


def _start_of(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(2**14)  # The app's files have about 1 kB.
