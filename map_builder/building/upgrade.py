"""Adding a surface, learned features and patches to a map that lacks them. Its poses and its frame stay."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from map_builder.placing.rebuilding import lineage_of_copy
from map_builder.storing.partition import write_cells
from map_builder.storing.patches import cut_patches
from map_builder.storing.settings import StoringSettings
from map_builder.structure.learned import triangulate_learned
from map_builder.surface.adding import add_surface
from map_builder.surface.pictures import Found, frames_of_views
from map_builder.views.features import Picture, ViewFeatures, features_of_views, learned_settings
from slam_core.errors import InputError, MapError
from slam_core.features.xfeat.extractor import WITHOUT_MODEL, XFEAT
from slam_core.maps.contents.meshes import has_mesh
from slam_core.maps.contents.patches import MapPatches, write_patches
from slam_core.maps.contents.places import LEARNED_PLACES, write_learned_retrieval_index
from slam_core.maps.contents.surfaces import copy_surface
from slam_core.maps.manifest import VIEWS_FILE, Manifest
from slam_core.maps.reconstruction import Reconstruction
from slam_core.maps.replacing import check_destination, writing_map
from slam_core.maps.store import MapStore
from slam_core.runtime.progress import SILENT, Progress
from slam_core.runtime.workers import THREADS
from slam_io.recordings.recording import Recording


def upgrade_map(
    folder: Path,
    recordings: Sequence[Recording],
    out: Path,
    progress: Progress = SILENT,
    patches: bool = True,
    surface: bool = True,
) -> Manifest:
    """`recordings` are those that the map was built from. Its mesh, surface and annotations come along."""
    store = MapStore(folder)
    if not (XFEAT.is_installed or surface):
        raise InputError("the learned features are not installed: run `anchorslam models install` first")
    check_destination(out)
    manifest = _with_features(store, recordings, out, progress, patches)
    return add_surface(out, recordings, progress=progress) if surface else manifest


def _with_features(
    store: MapStore, recordings: Sequence[Recording], out: Path, progress: Progress, patches: bool
) -> Manifest:
    """Write the map with patches, and with learned features if their model is installed."""
    reconstruction = store.reconstruction()
    manifest = store.manifest
    settings = StoringSettings()
    images = _described_again(reconstruction, recordings, progress)
    if not XFEAT.is_installed:
        progress.note(WITHOUT_MODEL)
    elif learned := triangulate_learned(reconstruction, images, THREADS, progress):
        reconstruction = replace(reconstruction, learned=learned)
    else:
        raise MapError(
            f"no learned feature triangulates in {store.folder}: build it again with `anchorslam map build`"
        )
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
        copy_surface(writer, store)
        if reconstruction.learned:
            features = [image.learned for image in images]
            write_learned_retrieval_index(writer, reconstruction.views, manifest.frame, features, XFEAT)
        cells = write_cells(
            writer, reconstruction, manifest.frame, manifest.cell_size, on_mesh, settings, THREADS, progress
        )
        extractor = XFEAT.name if reconstruction.learned else None
        changes = {"cells": cells, "learned_extractor": extractor, "lineage": lineage}
        return writer.finish(manifest.model_copy(update=changes))


def _described_again(
    reconstruction: Reconstruction, recordings: Sequence[Recording], progress: Progress
) -> list[ViewFeatures]:
    """The views, with learned features and pictures for those whose images are in the recordings."""
    views = features_of_views(reconstruction)[0]

    def extract(found: Found) -> tuple[int, ViewFeatures]:
        view = views[found.view]
        grey = found.frame.grey()
        if XFEAT.is_installed:
            settings = learned_settings(found.frame.prior.up_in_camera)
            view = replace(view, learned=XFEAT.extract(grey, view.camera, settings))
        return found.view, replace(view, picture=Picture.of(grey, view.camera, view.features))

    described = dict(THREADS.map(extract, frames_of_views(reconstruction, recordings, progress)))
    return [described.get(number, view) for number, view in enumerate(views)]
