"""A map with no points: only where photos were taken, and what they look like."""

from collections.abc import Sequence

import numpy as np

from map_builder.building.build import MapBuilder
from map_builder.levelling.up import estimate_up
from map_builder.placing.georeferencing import Georeferencing
from map_builder.posing.given import poses_of
from map_builder.views.features import ViewFeatures
from slam_core.earth.geodesy import Geodetic
from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, facing, stack
from slam_core.maps.contents.places import write_retrieval_index
from slam_core.maps.manifest import Manifest
from slam_core.maps.reconstruction import View
from slam_core.maps.replacing import writing_map
from slam_io.recordings.recording import Recording

_MIN_VIEWS = 3  # Retrieval has nothing to choose among with fewer.


def build_coarse(
    builder: MapBuilder, recording: Recording, poses: Trajectory | None, georeferencing: Georeferencing
) -> Manifest:
    """Write a retrieval-only map, placed by the frames' GPS or by given poses."""
    every = builder.capture(recording, poses).images
    images = [image for image in every if (poses or image.gps) and len(image.features)]
    if len(images) < _MIN_VIEWS:
        raise InputError(
            f"{len(images)} textured views of {recording.name} have a position, "
            f"and a coarse map needs {_MIN_VIEWS}: give geo-tagged photos, --gps or --poses"
        )
    origin, placed = (georeferencing.origin, poses_of(images, poses)) if poses else _by_gps(images)
    views = [
        View(image.name, image.time_s, image.camera, pose) for image, pose in zip(images, placed, strict=True)
    ]
    if origin:
        frame = georeferencing.earth_frame(
            origin, "unknown" if poses else recording.heights, builder.progress
        )
    else:
        frame = estimate_up(stack(placed)[0]).frame(metric=True)
    left_out = [image.name for image in every if image not in images]
    manifest = Manifest(
        kind="coarse",
        frame=frame,
        points=0,
        views=len(views),
        cell_size=None,
        cells=[],
        unregistered=left_out,
    )
    with writing_map(builder.out, builder.progress) as writer:
        writer.views(views)
        content = [image.content for image in images]
        write_retrieval_index(writer, views, frame, content, images[0].extractor, builder.place_model)
        writer.finish(manifest)
    builder.checkpoints.clear()
    return manifest


def _by_gps(images: Sequence[ViewFeatures]) -> tuple[Geodetic, list[Rigid]]:
    """Rough poses from GPS. A photo with no compass heading is taken to face the direction of travel."""
    fixes = [image.gps for image in images if image.gps]
    origin = Geodetic(fixes[0].latitude_deg, fixes[0].longitude_deg, fixes[0].height_m or 0.0)
    positions = np.array([origin.locate(fix) for fix in fixes])
    rows = np.arange(len(fixes))
    courses = positions[np.minimum(rows + 2, rows[-1])] - positions[np.maximum(rows - 2, 0)]
    courses_deg = np.degrees(np.arctan2(courses[:, 0], courses[:, 1]))
    poses = []
    for image, course_deg, position in zip(images, courses_deg, positions, strict=True):
        heading_deg = image.prior.heading_deg
        poses.append(Rigid(facing(course_deg if heading_deg is None else heading_deg, 0, 0), position))
    return origin, poses
