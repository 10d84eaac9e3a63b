"""Importing and exporting COLMAP models, text or binary, with or without rigs.

COLMAP describes a photo's pixels as they are stored and ignores its EXIF orientation. Our views are
upright, so cameras, poses and keypoints are turned on the way in and on the way out.
"""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pycolmap

from map_builder.building.build import MapBuilder
from map_builder.levelling.up import find_up
from map_builder.placing.georeferencing import Georeferenced
from map_builder.posing.photos.colmap import colmap_camera, pose_of, quiet_colmap
from slam_core.arrays import Floats, rows_per_group
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import upright_from_sensor
from slam_core.geometry.transforms import Rigid
from slam_core.maps.manifest import Manifest
from slam_core.maps.reconstruction import Reconstruction, View
from slam_core.runtime.progress import SILENT, Progress
from slam_core.storage.files import make_folder
from slam_io.calibration.colmap_cameras import COLMAP_PIXEL_OFFSET, from_colmap
from slam_io.recordings.images.discovery import find_photos, natural_order
from slam_io.recordings.images.photos import IMAGE_SUFFIXES, MIRRORED, QUARTER_TURNS, Photo
from slam_io.recordings.recording import WORKING_PIXELS, Frame, UnreadableFrameError
from slam_io.text.names import find_file, printable_name, some

PosedImages = dict[str, tuple[Camera, Rigid]]

_UNMIRRORED_ORIENTATIONS = (1, 8, 3, 6)  # EXIF's numbers for 0 to 3 anticlockwise quarter turns.


def read_model(folder: Path, progress: Progress = SILENT) -> PosedImages:
    """Each image's camera and pose, by its name.

    The model may lie below the folder, as in `sparse/0`. COLMAP writes one for each part that it could
    not connect, each in a frame of its own. The one with most images is read, and a note names the others.
    """
    for pattern in (".", "[0-9]*", "sparse", "sparse/*", "colmap/sparse/*"):
        places = [folder] if pattern == "." else sorted(folder.glob(pattern))
        if places := [place for place in places if any(map(Path.is_file, _camera_files(place)))]:
            break
    else:
        raise InputError(f"{folder} holds no COLMAP model: give the folder with cameras, images and points3D")
    models = {place: _load(place) for place in places}
    found, *others = sorted(models, key=lambda place: -models[place].num_reg_images())
    model = models[found]
    if others:
        left_out = some([f"{place} ({models[place].num_reg_images()} images)" for place in others])
        progress.note(
            f"using the largest of {len(models)} models, {found} ({model.num_reg_images()} images), "
            f"and not {left_out}. `map extend` can add their images"
        )
    names = _names(model, found)
    lenses = {
        n: from_colmap(c.model.name, c.width, c.height, c.params.tolist()) for n, c in model.cameras.items()
    }
    return {
        names[number]: (lenses[model.images[number].camera_id], pose_of(model.images[number]))
        for number in sorted(names, key=lambda number: natural_order(names[number]))
    }


def _camera_files(folder: Path) -> tuple[Path, Path]:
    """A model's binary and text file of cameras. If it has both, COLMAP reads the binary one."""
    return folder / "cameras.bin", folder / "cameras.txt"


def _load(folder: Path) -> pycolmap.Reconstruction:
    quiet_colmap()
    try:
        return pycolmap.Reconstruction(folder)
    except (ValueError, RuntimeError, IndexError, MemoryError) as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(f"the COLMAP model {folder} cannot be read ({cause}): export it again") from None


def _names(model: pycolmap.Reconstruction, folder: Path) -> dict[int, str]:
    """The registered images' names by id. COLMAP cuts a text model's names at a space, so we reread them."""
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
    posed = read_model(model, builder.progress)
    frames = dict(_upright_frames(posed, images))
    views = builder.describe(builder.progress.over(frames, "Describing views", len(frames)))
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
    if (unposed := len(find_photos(images, SILENT)) - len(frames)) > 0:
        builder.progress.note(f"{unposed} images of {images} are not in the model. `map extend` can add them")
    pose_by_name = {frame.name: pose for frame, pose in frames.items()}
    reconstruction = builder.triangulate(views, [pose_by_name[view.name] for view in views]).parts[0]
    frame = find_up(reconstruction, views).frame(metric)
    return builder.write(Georeferenced(reconstruction, frame), views, missing)


def _upright_frames(posed: PosedImages, folder: Path) -> Iterator[tuple[Frame, Rigid]]:
    """The model's readable images as upright frames, each with its world-from-camera pose."""
    for number, (name, (camera, pose)) in enumerate(posed.items()):
        try:
            photo = Photo.open(find_file(folder, name))
        except UnreadableFrameError:
            continue
        # Tools that apply EXIF, as OpenCV does, make models of the upright pictures.
        turns = 0 if photo.is_upright_shape(camera.width, camera.height) else photo.quarter_turns
        if not (upright := camera.turned(turns)).has_aspect(photo.width, photo.height):
            raise InputError(
                f"the model has {name} at {camera.width}x{camera.height}, but the file is "
                f"{photo.stored_size[0]}x{photo.stored_size[1]}: give the images that it was made from"
            )
        frame = Frame(
            float(number),
            printable_name(name),
            upright.within(WORKING_PIXELS),
            (upright.width, upright.height),
            photo.decode_unmirrored,
            exif_orientation=_UNMIRRORED_ORIENTATIONS[photo.quarter_turns],
        )
        yield frame, pose @ Rigid(upright_from_sensor(turns).T)


def write_model(reconstruction: Reconstruction, folder: Path, text: bool, progress: Progress) -> None:
    """Write a model that fits the image files as they are stored. A note says where it may not."""
    if (other_form := _camera_files(folder)[not text]).is_file():
        raise InputError(
            f"{other_form} is of another model, which would be mixed up with this one: choose another --out"
        )
    _note_misfits(reconstruction.views, text, progress)
    quiet_colmap()
    model = pycolmap.Reconstruction()
    seen = reconstruction.observations
    rows_of = rows_per_group(seen.views, len(reconstruction.views))
    stored = [
        _as_stored(view, seen.pixels[rows]) for view, rows in zip(reconstruction.views, rows_of, strict=True)
    ]
    cameras = {
        camera: number for number, camera in enumerate(dict.fromkeys(view.camera for view, _ in stored), 1)
    }
    for camera, number in cameras.items():
        model.add_camera_with_trivial_rig(colmap_camera(camera, number))
    places = np.empty(len(seen), int)
    for number, (view, pixels) in enumerate(stored):
        places[rows_of[number]] = np.arange(len(pixels))
        image = pycolmap.Image(
            name=view.name,
            keypoints=pixels + COLMAP_PIXEL_OFFSET,
            camera_id=cameras[view.camera],
            image_id=number + 1,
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


def _as_stored(view: View, pixels: Floats) -> tuple[View, Floats]:
    """A view and its keypoints, turned from the upright picture back to the one in its file."""
    turns = -QUARTER_TURNS.get(view.exif_orientation or 1, 0) % 4
    camera = view.camera
    pixels = pixels.astype(float)
    for _ in range(turns):
        pixels = np.column_stack([pixels[:, 1], camera.width - 1 - pixels[:, 0]])
        camera = camera.turned(1)
    pose = view.world_from_camera @ Rigid(upright_from_sensor(turns).T) if turns else view.world_from_camera
    return replace(view, camera=camera, world_from_camera=pose), pixels


def _note_misfits(views: list[View], text: bool, progress: Progress) -> None:
    photos = [view for view in views if Path(view.name).suffix.lower() in IMAGE_SUFFIXES]
    if mirrored := [view.name for view in photos if view.exif_orientation in MIRRORED]:
        progress.note(f"EXIF mirrors {some(mirrored)}, which COLMAP cannot: the model fits mirrored copies")
    if any(view.exif_orientation is None and view.camera.height > view.camera.width for view in photos):
        progress.note(
            "this map does not record which photos EXIF turns, so the model is of the upright pictures. "
            "`map import` reads it, but COLMAP needs the files saved upright"
        )
    if len(photos) < len(views):
        progress.note(
            "the views of a video or a bag are named by frame number, from 0, and have no image files"
        )
    if text and (spaced := [view.name for view in views if " " in view.name]):
        progress.note(
            f"COLMAP reads a text model's names only up to a space, as in {spaced[0]}: use --format colmap"
        )
