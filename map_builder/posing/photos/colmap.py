"""Poses of unordered photos: incremental structure from motion by COLMAP, on our own features and matches."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from map_builder.matching.matcher import Matches
from map_builder.posing.photos.settings import ColmapSettings
from map_builder.resuming.checkpoints import Arrays, Checkpoints, key_of
from map_builder.structure.model import MIN_PART_VIEWS, Model
from map_builder.views.features import ViewFeatures
from slam_core.errors import MapError
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.runtime.progress import Progress
from slam_io.calibration.colmap_cameras import COLMAP_PIXEL_OFFSET, to_colmap
from slam_io.recordings.recording import WORKING_PIXELS


@dataclass(frozen=True, eq=False)
class ColmapMapper:
    """Runs COLMAP's incremental mapper, on keypoints at the working size, which its thresholds suit."""

    settings: ColmapSettings
    seed: int
    checkpoints: Checkpoints
    progress: Progress

    def place(self, model: Model, views: range, matches: Matches) -> None:
        """Make a part of each model that COLMAP finds. A view that is in several goes to the largest."""
        images = [model.keypoints.images[view] for view in views]
        own = {(views.index(a), views.index(b)): rows for (a, b), rows in matches.items()}
        key = key_of("models", self.seed, self.settings, *(i.features.rays for i in images), *own.values())
        numbers, rows, poses = self.checkpoints.once(key, lambda: self._run(images, own))
        for number in sorted(set(numbers.tolist()), key=lambda number: (numbers == number).sum()):
            part = model.parts.max() + 1
            for row, pose in zip(rows[numbers == number], poses[numbers == number], strict=True):
                model.place(views[row], part, Rigid.from_matrix(pose))

    def _run(self, images: Sequence[ViewFeatures], matches: Matches) -> Arrays:
        """For each image of each model: the model's number, the image's row, and its pose as a matrix."""
        quiet_colmap()
        options = self._options()
        options.max_runtime_seconds = self.settings.time_limit_s + self.settings.time_per_view_s * len(images)
        steps = iter(self.progress.over(images, "Placing views"))
        with tempfile.TemporaryDirectory(prefix="anchorslam-sfm-") as name:
            folder = Path(name)
            try:
                self._write_database(folder, images, matches)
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
            self.progress.note(
                f"COLMAP was stopped after {options.max_runtime_seconds} s, so photos may be left out that "
                "would connect: add those with `map extend`"
            )
        found = [(n, model.images[image]) for n, model in models.items() for image in model.reg_image_ids()]
        return (
            np.array([number for number, _ in found]),
            np.array([image.image_id - 1 for _, image in found]),
            np.array([pose_of(image).matrix for _, image in found]),
        )

    def _write_database(self, folder: Path, images: Sequence[ViewFeatures], matches: Matches) -> None:
        """Write the keypoints and matches, and have COLMAP verify them. It numbers images from 1."""
        cameras = dict[Camera, Any]()
        with pycolmap.Database.open(folder / "database.db") as database:
            for view, image in enumerate(images):
                if (small := image.camera.within(WORKING_PIXELS)) not in cameras:
                    cameras[small] = colmap_camera(small, len(cameras) + 1)
                    _add_camera(database, cameras[small])
                _add_image(
                    database,
                    pycolmap.Image(name=str(view), camera_id=cameras[small].camera_id, image_id=view + 1),
                )
                shrink = np.array([small.width / image.camera.width, small.height / image.camera.height])
                keypoints = (image.features.pixels + COLMAP_PIXEL_OFFSET) * shrink
                database.write_keypoints(view + 1, keypoints.astype(np.float32))
            for (first, second), rows in matches.items():
                database.write_matches(first + 1, second + 1, rows.astype(np.uint32))
        (folder / "pairs.txt").write_text("".join(f"{first} {second}\n" for first, second in matches))
        verification = pycolmap.TwoViewGeometryOptions()
        verification.ransac.random_seed = self.seed
        pycolmap.verify_matches(folder / "database.db", folder / "pairs.txt", verification)

    def _options(self) -> pycolmap.IncrementalPipelineOptions:
        settings = self.settings
        options = pycolmap.IncrementalPipelineOptions()
        options.random_seed = self.seed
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


def _add_camera(database: pycolmap.Database, camera: pycolmap.Camera) -> None:
    """Write a camera, with a rig of its own under the same number."""
    database.write_camera(camera, use_camera_id=True)
    rig = pycolmap.Rig(rig_id=camera.camera_id)
    rig.add_ref_sensor(camera.sensor_id)
    database.write_rig(rig, use_rig_id=True)


def _add_image(database: pycolmap.Database, image: pycolmap.Image) -> None:
    """Write an image, with a frame of its own under the same number."""
    database.write_image(image, use_image_id=True)
    frame = pycolmap.Frame(frame_id=image.image_id, rig_id=image.camera_id)
    frame.add_data_id(image.data_id)
    database.write_frame(frame, use_frame_id=True)
