"""Poses from matches alone: incremental structure from motion by COLMAP, on our own features."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from map_builder.checkpoints import Arrays, Checkpoints, key_of
from map_builder.reconstruction.pairing import Matches
from map_builder.reconstruction.structure import Placed
from map_builder.reconstruction.view_features import ViewFeatures
from slam_core.errors import MapError
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.readers.colmap_cameras import COLMAP_PIXEL_OFFSET, to_colmap
from slam_core.recordings.recording import WORKING_PIXELS
from slam_core.runtime.progress import Progress

_MIN_VIEWS, _MOST = 3, 0.9
_CAUCHY_PX = 0.5


@dataclass(frozen=True, eq=False)
class Sfm:
    """COLMAP numbers images from 1, and its thresholds suit images of the working size."""

    views: Sequence[ViewFeatures]
    matches: Matches
    calibrated: bool
    """If not, the focal length and one distortion coefficient are refined."""
    seed: int
    known: Sequence[Rigid] = field(default_factory=list)
    """The poses of the first shots, which then stay as they are, cameras too."""

    def solve(self, checkpoints: Checkpoints, progress: Progress) -> Placed:
        """The largest connected model."""
        inputs = [
            *(features.features.rays for features in self.views),
            *self.matches.values(),
            *(pose.matrix for pose in self.known),
        ]
        views, poses, lenses = checkpoints.once(
            key_of(self.calibrated, self.seed, *inputs), lambda: self._run(progress)
        )
        rows = zip(views.tolist(), poses, lenses.tolist(), strict=True)
        return {view: (self._refined(view, *lens), Rigid.from_matrix(pose)) for view, pose, lens in rows}

    def _refined(self, view: int, zoom: float, k1: float) -> Camera:
        camera = self.views[view].camera
        return camera if self._is_fixed(view) else replace(camera.zoomed(zoom), distortion=(k1,))

    def _is_fixed(self, view: int) -> bool:
        return self.calibrated or view < len(self.known)

    def _run(self, progress: Progress) -> Arrays:
        quiet_colmap()
        with tempfile.TemporaryDirectory(prefix="anchorslam-sfm-") as name:
            folder = Path(name)
            options, start = self._prepare(folder)
            steps = iter(progress.over(range(len(self.views) - len(self.known)), "Placing views"))
            models = pycolmap.incremental_mapping(
                folder / "database.db",
                folder,
                folder / "models",
                options,
                start,
                next_image_callback=lambda: _advance(steps),
            )
            list(steps)
            if not self.known and max(
                (model.num_reg_images() for model in models.values()), default=0
            ) < _MOST * len(self.views):
                # Solving for all views at once can bridge a gap that adding one at a time cannot.
                at_once = pycolmap.global_mapping(folder / "database.db", folder, folder / "global")
                models = dict(enumerate([*models.values(), *at_once.values()]))
        best = max(models.values(), key=lambda model: model.num_reg_images(), default=None)
        if best is None or best.num_reg_images() < _MIN_VIEWS:
            raise MapError(
                f"structure from motion could not connect the {len(self.views)} views: record again, "
                "walking sideways past textured surfaces with plenty of overlap, or give --poses"
            )
        self._polish(best)
        images = [best.images[number] for number in sorted(best.reg_image_ids())]
        given_px = [_working(self.views[image.image_id - 1]).focal_px for image in images]
        lenses = [
            (image.camera.params[0] / focal_px, image.camera.params[-1])
            for image, focal_px in zip(images, given_px, strict=True)
        ]
        return (
            np.array([image.image_id - 1 for image in images]),
            np.array([pose_of(image).matrix for image in images]),
            np.array(lenses),
        )

    def _polish(self, model: pycolmap.Reconstruction) -> None:
        """A last adjustment under a robust loss, and the first of unknown intrinsics."""
        options = pycolmap.BundleAdjustmentOptions()
        config = pycolmap.BundleAdjustmentConfig()
        options.print_summary, options.ceres.loss_function_type = False, pycolmap.LossFunctionType.CAUCHY
        options.ceres.solver_options.max_num_iterations = 40
        options.ceres.loss_function_scale = _CAUCHY_PX
        for number in model.reg_image_ids():
            config.add_image(number)
            if number <= len(self.known):
                config.set_constant_rig_from_world_pose(number)
            if self._is_fixed(number - 1):
                config.set_constant_cam_intrinsics(model.images[number].camera_id)
        if not self.known:
            config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
        pycolmap.create_default_bundle_adjuster(options, config, model).solve()

    def _prepare(self, folder: Path) -> tuple[pycolmap.IncrementalPipelineOptions, Path | str]:
        """The options, and the model to start from."""
        options, model = _options(self.seed), self._write_database(folder)
        verification = pycolmap.TwoViewGeometryOptions()
        verification.ransac.random_seed = self.seed
        pycolmap.verify_matches(folder / "database.db", folder / "pairs.txt", verification)
        if not self.known:
            return options, ""
        options.fix_existing_frames, options.multiple_models = True, False
        options.constant_cameras = set(model.cameras)
        pycolmap.triangulate_points(model, folder / "database.db", folder, folder / "known", options=options)
        return options, folder / "known"

    def _write_database(self, folder: Path) -> pycolmap.Reconstruction:
        """Returns a model of the known views."""
        model = pycolmap.Reconstruction()
        cameras = dict[tuple[Camera, bool], Any]()
        with pycolmap.Database.open(folder / "database.db") as database:
            for view, features in enumerate(self.views):
                if (kind := (_working(features), self._is_fixed(view))) not in cameras:
                    cameras[kind] = colmap_camera(*kind, len(cameras) + 1)
                    _add_camera(database, cameras[kind])
                    if view < len(self.known):
                        model.add_camera_with_trivial_rig(cameras[kind])
                image = pycolmap.Image(name=str(view), camera_id=cameras[kind].camera_id, image_id=view + 1)
                _add_image(database, image)
                shrink = np.array(
                    [kind[0].width / features.camera.width, kind[0].height / features.camera.height]
                )
                database.write_keypoints(
                    view + 1, ((features.features.pixels + COLMAP_PIXEL_OFFSET) * shrink).astype(np.float32)
                )
                if view < len(self.known):
                    model.add_image_with_trivial_frame(
                        image, pycolmap.Rigid3d(self.known[view].inverse().matrix[:3])
                    )
            for (first, second), rows in self.matches.items():
                database.write_matches(first + 1, second + 1, rows.astype(np.uint32))
        (folder / "pairs.txt").write_text("".join(f"{first} {second}\n" for first, second in self.matches))
        return model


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
    """With a rig of its own, under the same number."""
    database.write_camera(camera, use_camera_id=True)
    rig = pycolmap.Rig(rig_id=camera.camera_id)
    rig.add_ref_sensor(camera.sensor_id)
    database.write_rig(rig, use_rig_id=True)


def _add_image(database: pycolmap.Database, image: pycolmap.Image) -> None:
    """With a frame of its own, under the same number."""
    database.write_image(image, use_image_id=True)
    frame = pycolmap.Frame(frame_id=image.image_id, rig_id=image.camera_id)
    frame.add_data_id(image.data_id)
    database.write_frame(frame, use_frame_id=True)


def _working(features: ViewFeatures) -> Camera:
    return features.camera.within(WORKING_PIXELS)


def _advance(steps: Iterator[int]) -> None:
    next(steps, None)


def _options(seed: int) -> pycolmap.IncrementalPipelineOptions:
    options = pycolmap.IncrementalPipelineOptions()
    options.random_seed, options.extract_colors, options.min_model_size = seed, False, _MIN_VIEWS
    # A model of a few views would bend the lens to fit anything, so intrinsics wait until the end.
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
