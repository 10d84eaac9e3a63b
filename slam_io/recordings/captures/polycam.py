"""Polycam's raw data export, as its polyform project documents it.

keyframes/images/T.jpg goes with keyframes/cameras/T.json, where T is the time in microseconds. If the
app optimized the poses, corrected_images and corrected_cameras hold those and the undistorted photos.
"""

from pathlib import Path

from slam_core.runtime.progress import Progress
from slam_io.calibration.intrinsics import Calibration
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
from slam_io.recordings.recording import Recording


def polycam_photos(path: Path) -> Path | None:
    """The folder of photos of an export or of its keyframes folder: the corrected ones, if it has them."""
    keyframes = path if path.name == "keyframes" else path / "keyframes"
    for prefix in ("corrected_", ""):
        photos = keyframes / f"{prefix}images"
        if photos.is_dir() and any(keyframes.glob(f"{prefix}cameras/[0-9]*.json")):
            return photos
    return None


def open_polycam(root: Path, calibration: Calibration | None, fps: float, progress: Progress) -> Recording:
    photos = polycam_photos(root) or root
    cameras = photos.with_name(photos.name.replace("images", "cameras"))
    progress.note(f"using Polycam's {photos.name} and {cameras.name}")
    entries = [_entry(*pair) for pair in with_camera_files(image_files(photos), cameras, progress)]
    return open_posed_photos(root, entries, calibration, progress)


def _entry(photo: Path, file: Path) -> PosedPhoto:
    with reading_export(file, "Polycam"):
        fields = read_fields(file)
        pinhole = finite([fields[name] for name in ("fx", "fy", "cx", "cy")]).reshape(4)
        own = Calibration(str(file), (int(fields["width"]), int(fields["height"])), tuple(pinhole.tolist()))
        pose = opengl_pose([fields[f"t_{row}{column}"] for row in range(3) for column in range(4)])
        return PosedPhoto(photo, int(file.stem) / 1e6, own, pose)
