"""A map from a textured model: the mesh for the particle filter, and its features for the server."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from map_builder.building.build import MapBuilder
from map_builder.levelling.up import find_up
from map_builder.matching.tracks import join_tracks
from map_builder.models.model_frame import ModelFrame
from map_builder.models.settings import MeshMapSettings
from map_builder.models.texturing import Photo, project_photos
from map_builder.models.viewpoints import standing_views
from map_builder.placing.georeferencing import Georeferenced
from map_builder.structure.triangulation import assemble
from map_builder.views.features import ViewFeatures
from map_builder.views.selection import frames_with_poses, select_views
from slam_core.arrays import Floats, best_per_group
from slam_core.errors import InputError, MapError
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, stack
from slam_core.maps.manifest import Manifest
from slam_core.maps.reconstruction import Reconstruction
from slam_core.rendering.renderer import Renderer
from slam_io.recordings.recording import Frame, Recording

_CAMERA = Camera.centred(640, 480, 500.0)  # Of the rendered views: about a phone's field of view.


def build_from_mesh(
    builder: MapBuilder,
    path: Path,
    model_frame: ModelFrame,
    photos: Recording | None,
    poses: Trajectory | None,
    settings: MeshMapSettings,
) -> Manifest:
    """Render views of the mesh, and lift their features onto it. Photos give the texture and viewpoints."""
    mesh, frame, poses = model_frame.read(path, poses, builder.progress)
    if photos:
        posed = _posed_photos(photos, poses, builder, settings.max_photos)
        mesh = project_photos(mesh, posed, settings, builder.progress)
    elif np.ptp(mesh.colours) == 0 and all(texture.size <= 3 for texture in mesh.textures):
        raise InputError(
            f"{path} has no texture: keep its image files beside it, or give --photos with --poses"
        )
    renderer = Renderer(mesh)
    views = [pose for *_, pose in posed] if photos else standing_views(mesh, renderer, frame, settings)
    images = builder.describe(
        builder.progress.over(_rendered(renderer, views), "Rendering views", len(views))
    )
    if sum(len(image.features) > 0 for image in images) < 2:
        raise MapError(
            f"no textured view of {path} was found: check that it is in metres, and which way --up is"
        )
    builder.check(reconstruction := _lifted(images, views, renderer, settings))
    if any(image.learned for image in images):
        learned = _lifted([image.as_learned() for image in images], views, renderer, settings)
        reconstruction = replace(reconstruction, learned=learned if len(learned.points) else None)
    if photos and model_frame.y_up is None and not frame.origin:
        frame = find_up(reconstruction, images).frame(metric=True)
    return builder.write(Georeferenced(reconstruction, frame), images, mesh=mesh)


def _posed_photos(photos: Recording, poses: Trajectory | None, builder: MapBuilder, most: int) -> list[Photo]:
    if poses is None:
        raise InputError("the photos need poses in the mesh's frame: give --poses")
    offered = frames_with_poses(
        builder.progress.over(photos, "Choosing photos", photos.length), poses, builder.progress
    )
    frames = list(select_views(offered, (), builder.settings.views, builder.progress))
    chosen = ((frame, poses.at(frame.time_s)) for frame in frames[:: len(frames) // most + 1])
    return [
        (frame.camera.undistort(frame.colour()), frame.camera.without_lens(), pose)
        for frame, pose in chosen
        if pose
    ]


def _rendered(renderer: Renderer, poses: list[Rigid]) -> Iterator[Frame]:
    for number, pose in enumerate(poses):
        image = cv2.GaussianBlur(renderer.render(_CAMERA, [pose])[0][0], (3, 3), 0.7)
        size = _CAMERA.width, _CAMERA.height
        yield Frame(float(number), f"view{number:04d}", _CAMERA, size, lambda _, image=image: image)  # type: ignore[misc]


def _lifted(
    images: list[ViewFeatures], poses: list[Rigid], renderer: Renderer, settings: MeshMapSettings
) -> Reconstruction:
    """Give each feature the model's depth. Similar ones that fall on one spot become one point."""
    lifted = [_on_surface(image, pose, renderer, settings) for image, pose in zip(images, poses, strict=True)]
    images = [image for image, _ in lifted]
    positions = np.vstack([points for _, points in lifted])
    counts = [len(image.features) for image in images]
    views = np.repeat(np.arange(len(images)), counts)
    depths = np.linalg.norm(positions - stack(poses)[1][views], axis=1)
    reach = settings.same_point_px / _CAMERA.focal_px * depths
    distances, near = KDTree(positions).query(positions, 6)
    first, second = np.nonzero(distances < reach[:, None])[0], near[distances < reach[:, None]]
    extractor = images[0].extractor
    descriptors = extractor.dequantize(np.vstack([image.features.descriptors for image in images]))
    gaps = np.linalg.norm(descriptors[first] - descriptors[second], axis=1)
    links = np.column_stack([first, second])[np.argsort(gaps)]
    tracks, rows = join_tracks(links[np.sort(gaps) < extractor.thresholds.same_point], views)
    closest = rows[best_per_group(tracks, reach[rows])]
    features = rows - (np.cumsum(counts) - counts)[views[rows]]
    return assemble(images, poses, positions[closest], tracks, views[rows], features)


def _on_surface(
    image: ViewFeatures, pose: Rigid, renderer: Renderer, settings: MeshMapSettings
) -> tuple[ViewFeatures, Floats]:
    """The view without its features at depth edges, and the other features' points on the mesh."""
    inverse_depths = renderer.render(_CAMERA, [pose])[1][0]
    square = np.ones((5, 5), np.uint8)
    x, y = image.features.pixels.round().astype(int).T
    least, most = cv2.erode(inverse_depths, square)[y, x], cv2.dilate(inverse_depths, square)[y, x]
    kept = most - least < settings.max_depth_step_share * least
    features = image.features[kept]
    exact = ndimage.map_coordinates(inverse_depths, features.pixels.T[::-1], order=1)
    points = pose.apply(lift(features.rays) / exact[:, None])
    return replace(image, features=features, colours=image.colours[kept]), points
