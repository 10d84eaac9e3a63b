"""Adding a later recording to a map. The old views stay where they are, and so does the frame."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from map_builder.build import MapBuilder
from map_builder.placing.georeferencing import Georeferenced
from map_builder.reconstruction.given_poses import check_poses, poses_of
from map_builder.reconstruction.pairing import Matches, choose_pairs
from map_builder.reconstruction.sfm import Sfm
from map_builder.reconstruction.structure import Placed, triangulate_placed
from map_builder.reconstruction.view_features import ViewFeatures, features_of_views
from slam_core.annotations import AnnotationFile
from slam_core.arrays import Ints
from slam_core.errors import MapError
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.manifest import Manifest
from slam_core.maps.meshes import has_mesh, read_mesh_of
from slam_core.maps.places import RetrievalIndex
from slam_core.maps.reconstruction import Observations
from slam_core.maps.store import MapStore
from slam_core.recordings.recording import Recording
from slam_core.trajectory import Trajectory


def extend_map(
    builder: MapBuilder, folder: Path, recording: Recording, poses: Trajectory | None = None
) -> Manifest:
    """`poses` are in the map's frame. The map's cell size, mesh and annotations come along."""
    store = MapStore(folder)
    old = store.reconstruction()
    old_images, places = features_of_views(old)
    if cell_size := store.manifest.cell_size:
        builder = replace(builder, settings=builder.settings.model_copy(update={"cell_size_m": cell_size}))
    if (old_places := RetrievalIndex(store)).network:
        builder = replace(builder, place_model=old_places.network.path)
        global_descriptors = old_places.pca.restore(old_places.global_descriptors)
        old_images = [
            replace(image, global_descriptor=global_descriptor)
            for image, global_descriptor in zip(old_images, global_descriptors, strict=True)
        ]
    images = old_images + _renamed(builder.extract_views(recording, poses), {view.name for view in old.views})
    matches = builder.match(images, choose_pairs(images, builder.settings.seed, first_new=len(old_images)))
    known = [view.world_from_camera for view in old.views]
    every_match = matches | _old_matches(old.observations, places)
    if poses:
        new = _at_poses(images, matches, known, poses)
    else:
        new = _by_motion(builder, images, every_match, known, recording.calibrated)
    if not new:
        raise MapError(
            f"no view of {recording.name} could be placed in {folder}: "
            "start recording where the map already reaches"
        )
    placed: Placed = {number: (view.camera, view.world_from_camera) for number, view in enumerate(old.views)}
    reconstruction = triangulate_placed(images, placed | new, every_match)
    georeferenced = Georeferenced(reconstruction, store.manifest.frame, store.manifest.fit)
    mesh = read_mesh_of(store) if has_mesh(store) else None
    manifest = builder.write(georeferenced, images, store.manifest.unregistered, mesh)
    if annotations := AnnotationFile(folder).read():
        AnnotationFile(builder.out).add(annotations)
    return manifest


def _at_poses(images: list[ViewFeatures], matches: Matches, known: list[Rigid], poses: Trajectory) -> Placed:
    given = poses_of(images[len(known) :], poses)
    check_poses(images, known + given, matches)
    return {view: (images[view].camera, pose) for view, pose in enumerate(given, len(known))}


def _by_motion(
    builder: MapBuilder, images: list[ViewFeatures], matches: Matches, known: list[Rigid], calibrated: bool
) -> Placed:
    """COLMAP works near the origin, and is not trusted to leave the frame alone."""
    centres = np.array([pose.translation for pose in known])
    near = [Rigid(pose.rotation, pose.translation - centres[0]) for pose in known]
    placed = Sfm(images, matches, calibrated, builder.settings.seed, near).solve(
        builder.checkpoints, builder.progress
    )
    kept = [view for view in placed if view < len(known)]
    if len(kept) < 2:
        return {}
    scale = np.linalg.norm(centres[kept].std(axis=0)) / np.linalg.norm(
        np.std([placed[view][1].translation for view in kept], axis=0)
    )
    world_from_model = Similarity.between(known[kept[0]], placed[kept[0]][1], float(scale))
    return {
        view: (camera, world_from_model.move(pose))
        for view, (camera, pose) in placed.items()
        if view >= len(known)
    }


def _old_matches(seen: Observations, places: Ints) -> Matches:
    """Each old track, as matches between every observation of it and the next two."""
    links = [
        np.flatnonzero(seen.points[step:] == seen.points[:-step])[:, None] + (0, step) for step in (1, 2)
    ]
    rows = np.vstack(links)
    rows = np.take_along_axis(rows, seen.views[rows].argsort(axis=1), axis=1)
    pairs, groups, counts = np.unique(seen.views[rows], axis=0, return_inverse=True, return_counts=True)
    features = np.split(places[rows][np.argsort(groups.ravel(), kind="stable")], np.cumsum(counts)[:-1])
    return {(int(first), int(second)): found for (first, second), found in zip(pairs, features, strict=True)}


def _renamed(images: list[ViewFeatures], taken: set[str]) -> list[ViewFeatures]:
    """Two recordings often use the same names. The later one's then get a numbered folder."""
    prefix, number = "", 1
    while any(prefix + image.name in taken for image in images):
        number += 1
        prefix = f"{number}/"
    return [replace(image, name=prefix + image.name) for image in images]
