"""A COLMAP model with its pictures, laid out as Gaussian-splatting trainers read it.

Those take only pinhole cameras, and find a picture by the last part of its name.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

import cv2
import numpy as np

from map_builder.conversion.colmap import write_model
from map_builder.surface.pictures import frames_of_views
from slam_core.errors import InputError
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import rotate
from slam_core.maps.reconstruction import Reconstruction, View
from slam_core.runtime.progress import Progress
from slam_core.storage.files import make_folder
from slam_core.storage.folders import replacing_folder
from slam_io.recordings.recording import Recording

_JPEG_QUALITY = 95


def write_undistorted(
    reconstruction: Reconstruction, recordings: Sequence[Recording], out: Path, text: bool, progress: Progress
) -> None:
    """Write `images/`, upright and undistorted at their recorded size, and `sparse/0/`."""
    if out.exists() and (out.is_file() or any(out.iterdir())):
        raise InputError(
            f"{out} is not an empty folder, and the pictures would mix with it: choose another --out"
        )
    written = {}
    with replacing_folder(out) as folder:
        images = make_folder(folder / "images")
        for number, frame, _ in frames_of_views(reconstruction, recordings, progress):
            view = reconstruction.views[number]
            picture = view.camera.undistort(frame.colour() if frame.mask else frame.decode(True))
            name = f"{number:05d}_{re.sub(r'[^A-Za-z0-9_.-]', '_', PurePosixPath(view.name).stem)[-100:]}.jpg"
            cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1].tofile(images / name)
            written[number] = replace(view, name=name, camera=view.camera.without_lens(), exif_orientation=1)
        numbers = sorted(written)
        model = _with_pinholes(reconstruction.with_views(numbers), [written[number] for number in numbers])
        write_model(model, folder / "sparse" / "0", text, progress)


def _with_pinholes(reconstruction: Reconstruction, pinholes: list[View]) -> Reconstruction:
    """The reconstruction with these views in place of its own, and its keypoints where they see them."""
    seen = reconstruction.observations
    matrices = np.array([view.camera.matrix for view in pinholes])[seen.views]
    pixels = rotate(matrices, lift(reconstruction.observed_rays()))[:, :2]
    return replace(reconstruction, views=pinholes, observations=replace(seen, pixels=pixels))
