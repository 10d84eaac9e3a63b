"""Poses of unordered photos: incremental structure from motion by COLMAP, on our own features."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from map_builder.matching.pairing import Matches
from map_builder.resuming.checkpoints import Arrays, Checkpoints, key_of
from map_builder.structure.triangulation import Placed
from map_builder.views.features import ViewFeatures
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.runtime.progress import Progress
from slam_io.calibration.colmap_cameras import COLMAP_PIXEL_OFFSET, to_colmap
from slam_io.recordings.recording import WORKING_PIXELS

_MIN_VIEWS = 3
_SEED_TRIALS = 20  # Of COLMAP's 200. Views that will not connect are otherwise tried in every combination.
_LIMIT_S, _LIMIT_S_PER_VIEW = 60, 3


@dataclass(frozen=True, eq=False)
class Sfm:
    """COLMAP's incremental mapper. It numbers images from 1, and its thresholds suit the working size."""

    images: Sequence[ViewFeatures]
    matches: Matches
    seed: int

    def solve(self, checkpoints: Checkpoints, progress: Progress) -> list[Placed]:
        """Every model that COLMAP finds within its time."""
        inputs = [*(image.features.rays for image in self.images), *self.matches.values()]
        models, views, poses = checkpoints.once(
            key_of("models", self.seed, *inputs), lambda: self._run(progress)
        )
        solved: dict[int, Placed] = {}
        for model, view, pose in zip(models.tolist(), views.tolist(), poses, strict=True):
            solved.setdefault(model, {})[view] = Rigid.from_matrix(pose)
        return list(solved.values())

    def _run(self, progress: Progress) -> Arrays:
        quiet_colmap()
        with tempfile.TemporaryDirectory(prefix="anchorslam-sfm-") as name:
            folder, options = Path(name), _options(self.seed)
            options.max_runtime_seconds = _LIMIT_S + _LIMIT_S_PER_VIEW * len(self.images)
            self._write_database(folder)
            steps = iter(progress.over(range(len(self.images)), "Placing views"))
            models = pycolmap.incremental_mapping(
                folder / "database.db",
                folder,
                folder / "models",
                options,
                next_image_callback=lambda: _advance(steps),
            )
            list(steps)
        found = [
            (number, model.images[image])
            for number, model in models.items()
            for image in model.reg_image_ids()
        ]
        return (
            np.array([number for number, _ in found]),
            np.array([image.image_id - 1 for _, image in found]),
            np.array([pose_of(image).matrix for _, image in found]),
        )

    def _write_database(self, folder: Path) -> None:
        """Write the keypoints and matches, and have COLMAP verify them."""
        cameras = dict[Camera, Any]()
        with pycolmap.Database.open(folder / "database.db") as database:
            for view, image in enumerate(self.images):
                if (small := _working(image)) not in cameras:
                    cameras[small] = colmap_camera(small, True, len(cameras) + 1)
                    _add_camera(database, cameras[small])
                _add_image(
                    database,
                    pycolmap.Image(name=str(view), camera_id=cameras[small].camera_id, image_id=view + 1),
                )
                shrink = np.array([small.width / image.camera.width, small.height / image.camera.height])
                keypoints = (image.features.pixels + COLMAP_PIXEL_OFFSET) * shrink
                database.write_keypoints(view + 1, keypoints.astype(np.float32))
            for (first, second), rows in self.matches.items():
                database.write_matches(first + 1, second + 1, rows.astype(np.uint32))
        (folder / "pairs.txt").write_text("".join(f"{first} {second}\n" for first, second in self.matches))
        verification = pycolmap.TwoViewGeometryOptions()
        verification.ransac.random_seed = self.seed
        pycolmap.verify_matches(folder / "database.db", folder / "pairs.txt", verification)


def quiet_colmap() -> None:
    pycolmap.logging.logtostderr = True  # Otherwise it leaves log files behind.
    pycolmap.logging.minloglevel = 3


def pose_of(image: pycolmap.Image) -> Rigid:
    return Rigid.from_matrix(image.cam_from_world().matrix()).inverse()


def colmap_camera(camera: Camera, calibrated: bool, number: int) -> pycolmap.Camera:
    model, params = to_colmap(camera)
    if not calibrated:
        model, params = "SIMPLE_RADIAL", [camera.focal_px, *params[2:4], 0.0]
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


def _working(image: ViewFeatures) -> Camera:
    return image.camera.within(WORKING_PIXELS)


def _advance(steps: Iterator[int]) -> None:
    next(steps, None)


def _options(seed: int) -> pycolmap.IncrementalPipelineOptions:
    options = pycolmap.IncrementalPipelineOptions()
    options.init_num_trials = _SEED_TRIALS
    options.random_seed, options.extract_colors, options.min_model_size = seed, False, _MIN_VIEWS
    # A model of a few views would bend the lens to fit anything, so intrinsics wait for our own adjustment.
    options.ba_refine_focal_length = options.ba_refine_extra_params = False
    options.mapper.abs_pose_refine_focal_length = options.mapper.abs_pose_refine_extra_params = False
    # COLMAP's own presets for video: neighbouring views need less global adjustment.
    options.ba_global_frames_ratio = options.ba_global_points_ratio = 1.4
    options.ba_global_max_refinements, options.ba_local_max_refinements = 2, 1
    options.mapper.init_min_tri_angle /= 2
    options.mapper.init_max_forward_motion = 1.0  # People walk forwards.
    # Photos taken metres apart down a street share few points, and those at small angles.
    options.mapper.abs_pose_min_num_inliers, options.mapper.abs_pose_min_inlier_ratio = 12, 0.1
    options.mapper.filter_min_tri_angle = options.triangulation.min_angle = 0.7
    options.triangulation.ignore_two_view_tracks = False
    return options
