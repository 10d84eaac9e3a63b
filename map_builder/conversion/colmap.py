"""COLMAP models, text or binary, from before and after it had rigs and frames."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pycolmap

from map_builder.building.build import MapBuilder
from map_builder.placing.georeferencing import Georeferenced
from map_builder.posing.photos.colmap import colmap_camera, pose_of, quiet_colmap
from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.maps.manifest import Manifest, WorldFrame
from slam_core.maps.reconstruction import Reconstruction, estimate_up
from slam_core.storage.files import make_folder
from slam_io.calibration.colmap_cameras import COLMAP_PIXEL_OFFSET, from_colmap
from slam_io.recordings.images.photos import Photo
from slam_io.recordings.layouts.folders import natural_order
from slam_io.recordings.recording import WORKING_PIXELS, Frame, UnreadableFrameError
from slam_io.text.names import find_file, printable_name

PosedImages = dict[str, tuple[Camera, Rigid]]


def read_model(folder: Path) -> PosedImages:
    """Each image's camera and pose, by its name. The model may be in `0` or `sparse/0` below the folder."""
    places = (folder, folder / "0", folder / "sparse", folder / "sparse" / "0")
    found = next(
        (place for place in places if (place / "cameras.bin").is_file() or (place / "cameras.txt").is_file()),
        None,
    )
    if found is None:
        raise InputError(f"{folder} holds no COLMAP model: give the folder with cameras, images and points3D")
    quiet_colmap()
    try:
        model = pycolmap.Reconstruction(found)
    except (ValueError, RuntimeError, IndexError, MemoryError) as error:
        raise InputError(
            f"the COLMAP model {found} cannot be read ({' '.join(str(error).split())[:120]}): export it again"
        ) from None
    names = _names(model, found)
    lenses = {
        n: from_colmap(c.model.name, c.width, c.height, c.params.tolist()) for n, c in model.cameras.items()
    }
    return {
        names[number]: (lenses[model.images[number].camera_id], pose_of(model.images[number]))
        for number in sorted(names, key=lambda number: natural_order(names[number]))
    }


def _names(model: pycolmap.Reconstruction, folder: Path) -> dict[int, str]:
    """The registered images' names. COLMAP writes spaces into its text files, but reads only up to one."""
    names = {}
    for number in model.reg_image_ids():
        try:
            names[number] = model.images[number].name
        except UnicodeDecodeError as error:
            names[number] = os.fsdecode(error.object)
    if not (folder / "images.bin").is_file():
        with (folder / "images.txt").open("rb") as lines:
            for cells in (os.fsdecode(line).strip().split(maxsplit=9) for line in lines):
                if (
                    len(cells) == 10
                    and cells[0].isdecimal()
                    and cells[9].startswith(names.get(int(cells[0]), "\0") + " ")
                ):
                    names[int(cells[0])] = cells[9]
    return names


def import_model(builder: MapBuilder, model: Path, images: Path, metric: bool) -> Manifest:
    """Make a map at a model's poses, in its frame. Points are found again, as COLMAP's SIFT is not ours."""
    posed = read_model(model)
    views = builder.describe(builder.progress.over(_frames(posed, images), "Describing views", len(posed)))
    if len(views) < 2:
        raise InputError(
            f"{images} has {len(views)} of the model's {len(posed)} images, "
            f"such as {next(iter(posed), 'none')}: check --images"
        )
    missing = sorted(set(map(printable_name, posed)) - {features.name for features in views})
    if missing:
        builder.progress.note(
            f"skipped {len(missing)} of {len(posed)} images that are missing or unreadable, "
            f"first {missing[0]}"
        )
    reconstruction = builder.triangulate(views, [posed[features.name][1] for features in views]).parts[0]
    return builder.write(
        Georeferenced(
            reconstruction, WorldFrame(metric=metric, up=estimate_up(reconstruction.views).tolist())
        ),
        views,
        missing,
    )


def _frames(posed: PosedImages, folder: Path) -> Iterator[Frame]:
    for number, (name, (camera, _)) in enumerate(posed.items()):
        try:
            photo = Photo.open(find_file(folder, name))
        except UnreadableFrameError:
            continue
        width, height = (
            (photo.height, photo.width) if photo.quarter_turns % 2 else (photo.width, photo.height)
        )
        if not camera.has_aspect(width, height):
            raise InputError(
                f"the model has {name} at {camera.width}x{camera.height}, "
                f"but the file is {width}x{height}: give the images that it was made from"
            )
        yield Frame(
            float(number),
            printable_name(name),
            camera.within(WORKING_PIXELS),
            (camera.width, camera.height),
            _as_stored(photo),
        )


def _as_stored(photo: Photo) -> Callable[[bool], Image]:
    """Decodes the picture as it is stored, since COLMAP does not turn it by its EXIF orientation."""
    return lambda colour: np.ascontiguousarray(np.rot90(photo.decode(colour), -photo.quarter_turns))


def write_model(reconstruction: Reconstruction, folder: Path, text: bool) -> None:
    quiet_colmap()
    model, seen = pycolmap.Reconstruction(), reconstruction.observations
    cameras = {
        camera: number
        for number, camera in enumerate(dict.fromkeys(view.camera for view in reconstruction.views), 1)
    }
    for camera, number in cameras.items():
        model.add_camera_with_trivial_rig(colmap_camera(camera, number))
    places = np.empty(len(seen), int)
    for number, view in enumerate(reconstruction.views):
        rows = np.flatnonzero(seen.views == number)
        places[rows], pixels = np.arange(len(rows)), seen.pixels[rows].astype(float) + COLMAP_PIXEL_OFFSET
        image = pycolmap.Image(
            name=view.name, keypoints=pixels, camera_id=cameras[view.camera], image_id=number + 1
        )
        model.add_image_with_trivial_frame(
            image, pycolmap.Rigid3d(view.world_from_camera.inverse().matrix[:3])
        )
    tracks = np.split(np.column_stack([seen.views + 1, places]), np.flatnonzero(np.diff(seen.points)) + 1)
    for point, colour, track in zip(reconstruction.points, reconstruction.colours, tracks, strict=True):
        model.add_point3D(
            point, pycolmap.Track([pycolmap.TrackElement(*element) for element in track.tolist()]), colour
        )
    model.update_point_3d_errors()
    (model.write_text if text else model.write_binary)(make_folder(folder))
