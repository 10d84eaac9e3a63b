"""Adding a later recording to a map. The old views stay where they are, and so does the frame."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from map_builder.build import MapBuilder
from map_builder.placing.grounding import Grounded
from map_builder.reconstruction.given_poses import check_poses, poses_of
from map_builder.reconstruction.pairing import Matches, choose_pairs
from map_builder.reconstruction.sfm import Sfm
from map_builder.reconstruction.shots import Shot, shots_of
from map_builder.reconstruction.structure import Placed, triangulate_placed
from slam_core.annotations import AnnotationFile
from slam_core.arrays import Ints, unit
from slam_core.errors import MapError
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.manifest import Manifest
from slam_core.maps.places import Places
from slam_core.maps.store import MapStore
from slam_core.maps.survey import Observations
from slam_core.recordings.recording import Recording
from slam_core.trajectory import Trajectory


def extend_map(
    builder: MapBuilder, folder: Path, recording: Recording, poses: Trajectory | None = None
) -> Manifest:
    """`poses` are in the map's frame. The map's annotations come along."""
    store = MapStore(folder)
    old = store.survey()
    old_shots, places = shots_of(old)
    if (known_looks := Places(store)).network:  # The old views' vectors are restored from their reduced form.
        builder = replace(builder, place_model=known_looks.network.path)
        reducer = known_looks.reducer
        vectors = unit(
            reducer.mean
            + known_looks.looks[:, : len(reducer.axes)]
            @ reducer.axes
            * np.sqrt(1 - reducer.mean @ reducer.mean)
        )
        old_shots = [replace(shot, look=vector) for shot, vector in zip(old_shots, vectors, strict=True)]
    shots = old_shots + _renamed(builder.shoot(recording, poses), {view.name for view in old.views})
    matches = builder.match(shots, choose_pairs(shots, builder.settings.seed, first_new=len(old_shots)))
    placed: Placed = {number: (view.camera, view.world_from_camera) for number, view in enumerate(old.views)}
    known = [view.world_from_camera for view in old.views]
    if poses:
        given = poses_of(shots[len(known) :], poses)
        check_poses(shots, known + given, matches)
        new = {view: (shots[view].camera, pose) for view, pose in enumerate(given, len(known))}
    matches |= _old_matches(old.observations, places)
    if not poses:
        new = _by_motion(builder, shots, matches, known, recording.calibrated)
    if not new:
        raise MapError(
            f"no view of {recording.name} could be placed in {folder}: "
            "start recording where the map already reaches"
        )
    survey = triangulate_placed(shots, placed | new, matches)
    manifest = builder.write(
        Grounded(survey, store.manifest.frame, store.manifest.fit), shots, store.manifest.unregistered
    )
    if annotations := AnnotationFile(folder).read():
        AnnotationFile(builder.out).add(annotations)
    return manifest


def _by_motion(
    builder: MapBuilder, shots: list[Shot], matches: Matches, known: list[Rigid], calibrated: bool
) -> Placed:
    """COLMAP works near the origin, and is not trusted to leave the frame alone."""
    centres = np.array([pose.translation for pose in known])
    near = [Rigid(pose.rotation, pose.translation - centres[0]) for pose in known]
    placed = Sfm(shots, matches, calibrated, builder.settings.seed, near).solve(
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


def _renamed(shots: list[Shot], taken: set[str]) -> list[Shot]:
    """Two recordings often use the same names. The later one's then get a numbered folder."""
    prefix, number = "", 1
    while any(prefix + shot.name in taken for shot in shots):
        prefix = f"{(number := number + 1)}/"
    return [replace(shot, name=prefix + shot.name) for shot in shots]
