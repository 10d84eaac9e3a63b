from dataclasses import replace

import numpy as np
import pytest

from map_builder.lenses.at_poses import with_reviewed_focal
from map_builder.lenses.settings import LensReviewSettings
from slam_core.estimation.lenses import ideal_rays, refined_camera
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid, rotation_exp
from tests.map_builder.making import true_matches, wall
from tests.slam_io.making import Notes
from tests.support import CAMERA


@pytest.mark.parametrize("factor", [1.0, 0.7, 1.15])
def test_given_poses_show_the_focal_length(factor):
    images, poses, cloud = wall()
    poses = [pose @ Rigid(rotation_exp(np.array([0.04 * (n % 3), 0, 0]))) for n, pose in enumerate(poses)]
    images = [
        image.corrected(
            CAMERA.zoomed(factor), lambda _, pose=pose: CAMERA.pixels(rays_to(pose.inverse().apply(cloud)))
        )
        for image, pose in zip(images, poses, strict=True)
    ]
    found = with_reviewed_focal(images, poses, true_matches(images), 0, LensReviewSettings(), said := Notes())
    assert found[-1].camera.focal_px == pytest.approx(CAMERA.focal_px, rel=0.003)
    assert (f"{375 * factor:.0f} px" in said.text) == (factor != 1)


@pytest.mark.parametrize(
    ("kind", "distortion"), [("radtan", (-0.28, 0.07, 2e-4, 2e-5)), ("fisheye", (0.02,))]
)
def test_a_correction_folds_into_a_distorted_camera(kind, distortion):
    given = replace(CAMERA, distortion=distortion, lens=kind)
    lens = np.array([-0.06, 0.01, 0, 0, 0, 0])
    pixels = np.random.default_rng(0).uniform(0, (480, 360), (200, 2))
    rays = ideal_rays(given.rays(pixels), 0 * pixels, lens)
    assert np.abs(refined_camera(given, lens).pixels(rays) - pixels).max() < 0.3
