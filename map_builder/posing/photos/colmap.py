"""Poses of unordered photos: incremental structure from motion by COLMAP, on our own features and matches."""

import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from map_builder.matching.matcher import Matcher, Matches
from map_builder.posing.photos.settings import ColmapSettings
from map_builder.resuming.checkpoints import Arrays, key_of
from map_builder.structure.model import MIN_PART_VIEWS, Model
from map_builder.views.features import ViewFeatures
from slam_core.errors import MapError
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.runtime.progress import Progress
from slam_io.calibration.colmap_cameras import COLMAP_PIXEL_OFFSET, to_colmap
from slam_io.recordings.recording import WORKING_PIXELS


def place_photos(
    model: Model, views: range, matches: Matches, settings: ColmapSettings, seed: int, matcher: Matcher
) -> None:
    """Make a part of each model that COLMAP finds. A view that is in several goes to the largest."""
    images = [model.keypoints.images[view] for view in views]
    own = {(views.index(a), views.index(b)): rows for (a, b), rows in matches.items()}
    key = key_of("models", seed, settings, *(image.features.rays for image in images), *own.values())
    run = partial(_run, images, own, settings, seed, matcher.progress)
    numbers, rows, poses = matcher.checkpoints.once(key, run)
    for number in sorted(set(numbers.tolist()), key=lambda number: (numbers == number).sum()):
        part = model.parts.max() + 1
        for row, pose in zip(rows[numbers == number], poses[numbers == number], strict=True):
            model.place(views[row], part, Rigid.from_matrix(pose))


def _run(
    images: Sequence[ViewFeatures], matches: Matches, settings: ColmapSettings, seed: int, progress: Progress
) -> Arrays:
    """For each image of each model: the model's number, the image's row, and its pose as a matrix."""
    quiet_colmap()
    options = _options(settings, seed)
    options.max_runtime_seconds = settings.time_limit_s + settings.time_per_view_s * len(images)
    steps = iter(progress.over(images, "Placing views"))
    with tempfile.TemporaryDirectory(prefix="anchorslam-sfm-") as name:
        folder = Path(name)
        try:
            _write_database(folder, images, matches, seed)
            started_s = time.monotonic()
            models = pycolmap.incremental_mapping(
                folder / "database.db",
                folder,
                folder / "models",
                options,
                next_image_callback=lambda: next(steps, None),
            )
        except (RuntimeError, ValueError) as error:
            raise MapError(
                f"COLMAP failed on the photos ({' '.join(str(error).split())[:120]}): check that "
                f"{folder.parent} has free space, or give --poses"
            ) from None
    list(steps)
    if time.monotonic() - started_s >= options.max_runtime_seconds:
        progress.note(
            f"COLMAP was stopped after {options.max_runtime_seconds} s, so photos may be left out that "
            "would connect: add those with `map extend`"
        )
    found = [(n, model.images[image]) for n, model in models.items() for image in model.reg_image_ids()]
    return (
        np.array([number for number, _ in found]),
        np.array([image.image_id - 1 for _, image in found]),
        np.array([pose_of(image).matrix for _, image in found]),
    )


def _write_database(folder: Path, images: Sequence[ViewFeatures], matches: Matches, seed: int) -> None:
    """Write the keypoints and matches, and have COLMAP verify them.

    It numbers images from 1. Keypoints are shrunk to the working size, which its thresholds suit.
    """
    cameras = dict[Camera, Any]()
    with pycolmap.Database.open(folder / "database.db") as database:
        for view, image in enumerate(images):
            if (small := image.camera.within(WORKING_PIXELS)) not in cameras:
                cameras[small] = colmap_camera(small, len(cameras) + 1)
                database.write_camera(cameras[small], use_camera_id=True)
            entry = pycolmap.Image(name=str(view), camera_id=cameras[small].camera_id, image_id=view + 1)
            database.write_image(entry, use_image_id=True)
            shrink = np.array([small.width / image.camera.width, small.height / image.camera.height])
            keypoints = (image.features.pixels + COLMAP_PIXEL_OFFSET) * shrink
            database.write_keypoints(view + 1, keypoints.astype(np.float32))
        for (first, second), rows in matches.items():
            database.write_matches(first + 1, second + 1, rows.astype(np.uint32))
    (folder / "pairs.txt").write_text("".join(f"{first} {second}\n" for first, second in matches))
    verification = pycolmap.TwoViewGeometryOptions()
    verification.ransac.random_seed = seed
    pycolmap.verify_matches(folder / "database.db", folder / "pairs.txt", verification)


def _options(settings: ColmapSettings, seed: int) -> pycolmap.IncrementalPipelineOptions:
    options = pycolmap.IncrementalPipelineOptions()
    options.random_seed = seed
    options.extract_colors = False
    options.min_model_size = MIN_PART_VIEWS
    options.init_num_trials = settings.initial_pair_trials
    options.mapper.init_min_tri_angle = settings.min_initial_parallax_deg
    options.mapper.init_max_forward_motion = 1.0  # People walk forwards.
    options.mapper.abs_pose_min_num_inliers = settings.min_inliers
    options.mapper.abs_pose_min_inlier_ratio = settings.min_inlier_share
    options.mapper.filter_min_tri_angle = options.triangulation.min_angle = settings.min_parallax_deg
    options.triangulation.ignore_two_view_tracks = False
    # A model of a few views would bend the lens to fit anything, so intrinsics wait for our adjustment.
    options.ba_refine_focal_length = options.ba_refine_extra_params = False
    options.mapper.abs_pose_refine_focal_length = options.mapper.abs_pose_refine_extra_params = False
    # COLMAP's own presets for video. Our adjustment follows, so it needs to do less.
    options.ba_global_frames_ratio = options.ba_global_points_ratio = 1.4
    options.ba_global_max_refinements = 2
    options.ba_local_max_refinements = 1
    return options


def quiet_colmap() -> None:
    pycolmap.logging.logtostderr = True  # Otherwise it leaves log files behind.
    pycolmap.logging.minloglevel = 3


def pose_of(image: pycolmap.Image) -> Rigid:
    return Rigid.from_matrix(image.cam_from_world().matrix()).inverse()


def colmap_camera(camera: Camera, number: int) -> pycolmap.Camera:
    model, params = to_colmap(camera)
    size = {"width": camera.width, "height": camera.height}
    return pycolmap.Camera(camera_id=number, model=model, params=params, has_prior_focal_length=True, **size)
