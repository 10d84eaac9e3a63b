"""Poses from matches alone: incremental structure from motion by COLMAP, on our own features."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pycolmap

from map_builder.pairing import Matches
from map_builder.shots import Shot
from slam_core.errors import MapError
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.progress import Progress
from slam_core.readers.colmap_cameras import COLMAP_PIXEL_OFFSET, from_colmap, to_colmap

Placed = dict[int, tuple[Camera, Rigid]]
"""The camera and the world-from-camera pose of each view that could be placed."""

_MIN_VIEWS = 3


def reconstruct(
    shots: Sequence[Shot], matches: Matches, calibrated: bool, seed: int, progress: Progress
) -> Placed:
    """The largest connected model. Intrinsics that were a guess are refined."""
    quiet_colmap()
    with tempfile.TemporaryDirectory(prefix="anchorslam-sfm-") as name:
        folder = Path(name)
        _write_database(folder, shots, matches, calibrated)
        verification = pycolmap.TwoViewGeometryOptions()
        verification.ransac.random_seed = seed
        pycolmap.verify_matches(folder / "database.db", folder / "pairs.txt", verification)
        steps = iter(progress.over(range(len(shots)), "Placing views", len(shots)))
        models = pycolmap.incremental_mapping(
            folder / "database.db",
            folder,
            folder / "models",
            _options(calibrated, seed),
            next_image_callback=lambda: _advance(steps),
        )
        list(steps)
    best = max(models.values(), key=lambda model: model.num_reg_images(), default=None)
    if best is None or best.num_reg_images() < _MIN_VIEWS:
        raise MapError(
            f"structure from motion could not connect the {len(shots)} views: record again, "
            "walking sideways past textured surfaces with plenty of overlap, or give --poses"
        )
    images = (best.images[number] for number in best.reg_image_ids())
    return {int(image.name): placement(image) for image in images}


def quiet_colmap() -> None:
    pycolmap.logging.logtostderr = True  # Otherwise it leaves log files behind.
    pycolmap.logging.minloglevel = 3


def placement(image: pycolmap.Image) -> tuple[Camera, Rigid]:
    lens = image.camera
    assert lens is not None
    camera = from_colmap(lens.model.name, lens.width, lens.height, lens.params.tolist())
    return camera, Rigid.from_matrix(image.cam_from_world().matrix()).inverse()


def _advance(steps: Iterator[int]) -> None:
    next(steps, None)


def _options(calibrated: bool, seed: int) -> pycolmap.IncrementalPipelineOptions:
    options = pycolmap.IncrementalPipelineOptions()
    options.random_seed, options.extract_colors, options.min_model_size = seed, False, _MIN_VIEWS
    options.ba_refine_focal_length = options.ba_refine_extra_params = not calibrated
    options.mapper.abs_pose_refine_focal_length = not calibrated
    options.mapper.abs_pose_refine_extra_params = not calibrated
    # COLMAP's own presets for video: neighbouring views need less global adjustment.
    options.ba_global_frames_ratio = options.ba_global_points_ratio = 1.4
    options.ba_global_max_refinements, options.ba_local_max_refinements = 2, 1
    options.mapper.init_min_tri_angle /= 2
    return options


def _write_database(folder: Path, shots: Sequence[Shot], matches: Matches, calibrated: bool) -> None:
    """COLMAP numbers from 1, and knows each image by our view number."""
    with pycolmap.Database.open(folder / "database.db") as database:
        cameras = {
            camera: database.write_camera(_colmap_camera(camera, calibrated))
            for camera in dict.fromkeys(shot.camera for shot in shots)
        }
        for view, shot in enumerate(shots):
            image = pycolmap.Image(name=str(view), camera_id=cameras[shot.camera], image_id=view + 1)
            database.write_image(image, use_image_id=True)
            pixels = shot.features.pixels + COLMAP_PIXEL_OFFSET
            database.write_keypoints(view + 1, pixels.astype(np.float32))
        for (first, second), rows in matches.items():
            database.write_matches(first + 1, second + 1, rows.astype(np.uint32))
    (folder / "pairs.txt").write_text("".join(f"{first} {second}\n" for first, second in matches))


def _colmap_camera(camera: Camera, calibrated: bool) -> pycolmap.Camera:
    model, params = to_colmap(camera)
    if not calibrated:
        model, params = "SIMPLE_RADIAL", [camera.focal_px, *params[2:4], 0.0]
    return pycolmap.Camera(
        model=model, width=camera.width, height=camera.height, params=params, has_prior_focal_length=True
    )
