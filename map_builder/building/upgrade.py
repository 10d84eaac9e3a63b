"""Adding learned features and patches to a map that lacks them. Its poses and its frame stay."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np

from map_builder.placing.rebuilding import lineage_of_copy
from map_builder.storing.partition import write_cells
from map_builder.storing.patches import cut_patches
from map_builder.storing.settings import StoringSettings
from map_builder.structure.learned import triangulate_learned
from map_builder.views.features import Picture, ViewFeatures, features_of_views, learned_settings
from slam_core.arrays import Image
from slam_core.errors import InputError, MapError
from slam_core.features.xfeat.extractor import XFEAT
from slam_core.maps.contents.meshes import has_mesh
from slam_core.maps.contents.patches import MapPatches, write_patches
from slam_core.maps.contents.places import LEARNED_PLACES, write_learned_retrieval_index
from slam_core.maps.manifest import VIEWS_FILE, Manifest
from slam_core.maps.replacing import check_destination, writing_map
from slam_core.maps.store import MapStore
from slam_core.runtime.progress import SILENT, Progress
from slam_core.runtime.workers import THREADS
from slam_io.recordings.recording import Frame, Recording, UnreadableFrameError


def upgrade_map(
    folder: Path,
    recordings: Sequence[Recording],
    out: Path,
    progress: Progress = SILENT,
    patches: bool = True,
) -> Manifest:
    """`recordings` are those that the map was built from. Its mesh and annotations come along."""
    store = MapStore(folder)
    reconstruction = store.reconstruction()
    manifest = store.manifest
    settings = StoringSettings()
    if not XFEAT.is_installed:
        raise InputError("the learned features are not installed: run `anchorslam models install` first")
    check_destination(out)
    images = _described_again(features_of_views(reconstruction)[0], recordings, settings, progress)
    if not (learned := triangulate_learned(reconstruction, images, THREADS, progress)):
        raise MapError(
            f"no learned feature triangulates in {folder}: build it again with `anchorslam map build`"
        )
    reconstruction = replace(reconstruction, learned=learned)
    on_mesh = has_mesh(store)
    lineage = lineage_of_copy(store, out, images, progress)
    with writing_map(out, progress, store) as writer:
        writer.reconstruction(reconstruction)
        writer.copy(store, VIEWS_FILE)  # Byte for byte, as its checksum identifies the frame.
        for name in manifest.files:
            if name.startswith(("mesh/", "places/")) and not name.startswith(LEARNED_PLACES):
                writer.copy(store, name)
        if patches:
            kept = MapPatches.read(store)
            write_patches(writer, [kept] if kept else cut_patches(reconstruction, images, on_mesh, settings))
        features = [image.learned for image in images]
        write_learned_retrieval_index(writer, reconstruction.views, manifest.frame, features, XFEAT)
        cells = write_cells(
            writer, reconstruction, manifest.frame, manifest.cell_size, on_mesh, settings, THREADS, progress
        )
        changes = {"cells": cells, "learned_extractor": XFEAT.name, "lineage": lineage}
        return writer.finish(manifest.model_copy(update=changes))


def _described_again(
    views: list[ViewFeatures], recordings: Sequence[Recording], settings: StoringSettings, progress: Progress
) -> list[ViewFeatures]:
    """The views, with learned features and pictures for those whose images are in the recordings."""

    def extract(job: tuple[int, Frame]) -> tuple[int, ViewFeatures]:
        number, frame = job
        view = views[number]
        grey = frame.grey()
        learned = XFEAT.extract(grey, view.camera, learned_settings(frame.prior.up_in_camera))
        return number, replace(view, learned=learned, picture=Picture.of(grey, view.camera, view.features))

    if any(recording.is_live for recording in recordings):
        raise InputError("--images is a live source: give the recording that the map was built from")
    frames = (frame for each in recordings for frame in progress.over(each, "Describing views", each.length))
    found = dict(THREADS.map(extract, _frames_of(views, frames, settings.min_image_correlation)))
    missing = [view.name for number, view in enumerate(views) if number not in found]
    if len(found) < settings.min_found_views_share * len(views):
        raise InputError(
            f"--images lacks {len(missing)} of the map's {len(views)} views, such as {missing[0]}: "
            "give the recordings that the map was built from"
        )
    if missing:
        progress.note(f"--images lacks {len(missing)} views, such as {missing[0]}: they get no new features")
    return [found.get(number, view) for number, view in enumerate(views)]


def _frames_of(
    views: Sequence[ViewFeatures], frames: Iterable[Frame], min_correlation: float
) -> Iterator[tuple[int, Frame]]:
    """The frames that are views, each with its view's number. Names repeat, so the picture is checked too."""
    by_name = defaultdict(list)
    for number, view in enumerate(views):
        by_name[PurePosixPath(view.name).name].append(number)
    for frame in frames:
        for number in by_name.get(PurePosixPath(frame.name).name, ()):
            try:
                if brightness_correlation(frame.grey(), views[number]) > min_correlation:
                    yield number, frame
            except UnreadableFrameError:
                break


def brightness_correlation(grey: Image, view: ViewFeatures) -> float:
    """Between the image under the view's keypoints and their points' stored colours. 0 for another shape."""
    camera = view.camera
    height, width = grey.shape
    if not (camera.has_aspect(width, height) and len(view.features) > 2):
        return 0.0
    pixels = (view.features.pixels + 0.5) * (width / camera.width, height / camera.height)
    x, y = np.clip(pixels.astype(int), 0, (width - 1, height - 1)).T
    covariance = np.cov(grey[y, x], view.colours.mean(axis=1))
    return float(covariance[0, 1] / max(np.sqrt(covariance[0, 0] * covariance[1, 1]), 1e-12))
