import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slam_core.errors import InputError
from slam_core.estimation.absolute_pose import Correspondences, Vertical, estimate_pose
from slam_core.estimation.alignment import align
from slam_core.estimation.triangulation import PosedObservations, triangulate
from slam_core.geometry.camera import Camera
from slam_core.geometry.epipolar import epipolar_errors
from slam_core.geometry.rays import lift, rays_to
from slam_core.geometry.transforms import Similarity, facing, rotation_exp, rotation_log, stack
from tests.support import random_pose

seeds = st.integers(0, 10_000)
RADTAN = Camera(752, 480, 458.6, 457.3, 367.2, 248.4, (-0.283, 0.074, 0.002, -0.001, 0.003))
FISHEYE = Camera(512, 512, 190.9, 190.9, 254.9, 256.9, (0.003, 0.0007, -0.002, 0.0002), "fisheye")


def scene(rng, cameras=5, points=60):
    poses = [random_pose(rng, 0.05, 0.4) for _ in range(cameras)]
    cloud = rng.uniform((-2, -2, 4), (2, 2, 8), (points, 3))
    return poses, cloud, np.stack([rays_to(pose.inverse().apply(cloud)) for pose in poses], axis=1)


@given(seeds)
def test_transforms_compose_and_invert(seed):
    rng = np.random.default_rng(seed)
    a, b, points = random_pose(rng), random_pose(rng), rng.normal(size=(5, 3))
    similarity = Similarity(rng.uniform(0.1, 10), a.rotation, a.translation)
    assert np.allclose((a @ b).apply(points), a.apply(b.apply(points)))
    assert np.allclose((a @ a.inverse()).matrix, np.eye(4))
    assert np.allclose((similarity.inverse() @ similarity).apply(points), points)
    assert np.allclose(
        Similarity.between(similarity.move(b), b, similarity.scale).apply(points), similarity.apply(points)
    )
    assert np.allclose(a.towards(b, 1.0).matrix, b.matrix, atol=1e-6)


@pytest.mark.parametrize("angle", [1e-9, 1e-5, 0.3, 3.1])
def test_rotation_log_inverts_exp(angle):
    vector = angle * np.array([0.6, 0, -0.8])
    assert np.allclose(rotation_log(rotation_exp(vector)), vector, rtol=1e-6, atol=1e-14)


def test_a_heading_of_90_looks_east_with_y_down():
    assert np.allclose(facing(90, 0, 0) @ [0, 0, 1], [1, 0, 0])
    assert np.allclose(facing(90, 0, 0) @ [0, 1, 0], [0, 0, -1])


@pytest.mark.parametrize(
    ("camera", "project"), [(RADTAN, cv2.projectPoints), (FISHEYE, cv2.fisheye.projectPoints)]
)
def test_lenses_agree_with_opencv_and_invert(camera, project):
    rays = np.random.default_rng(0).uniform(-0.7, 0.7, (100, 2))
    expected = project(lift(rays)[None], np.zeros(3), np.zeros(3), camera.matrix, camera.coefficients)[0]
    assert np.allclose(camera.pixels(rays), expected.reshape(-1, 2))
    assert np.allclose(camera.rays(camera.pixels(rays)), rays, atol=1e-7)


def test_a_ray_past_the_fold_of_the_lens_is_not_in_the_image():
    camera = Camera(640, 480, 500, 500, 320, 240, (-0.3,))
    assert not camera.contains(camera.pixels(np.array([[1.7, 0.0]])))[0]


@pytest.mark.parametrize("turns", [1, 2, 3])
def test_a_turned_camera_matches_the_turned_picture(turns):
    marked = np.zeros((RADTAN.height, RADTAN.width))
    marked[100, 600] = 1
    pixel = np.argwhere(np.rot90(marked, turns))[:, ::-1].astype(float)
    expected = RADTAN.rays(np.array([[600.0, 100]])) @ np.linalg.matrix_power([[0, -1], [1, 0]], turns)
    assert np.allclose(RADTAN.turned(turns).rays(pixel), expected, atol=1e-7)


def test_resizing_keeps_the_corners_of_the_picture():
    corner = np.array([[-0.5, -0.5]])
    assert np.allclose(RADTAN.resized(376, 240).rays(corner), RADTAN.rays(corner), atol=1e-7)


@pytest.mark.parametrize(
    "values", [(0, 500, 320, 240), (np.nan, 500, 320, 240), (500, 500, 900, 240), (1e9, 1e9, 320, 240)]
)
def test_absurd_intrinsics_are_refused(values):
    with pytest.raises(InputError, match="check the calibration"):
        Camera(640, 480, *values)


@given(seeds)
def test_alignment_is_exact_also_for_flat_sets(seed):
    rng = np.random.default_rng(seed)
    pose, points = random_pose(rng), rng.normal(size=(3 + seed % 5, 3))
    found = align(points, Similarity(2.5, pose.rotation, pose.translation).apply(points))
    assert np.isclose(found.scale, 2.5) and np.allclose(found.rotation, pose.rotation, atol=1e-6)


def test_triangulation_is_exact_and_names_the_outliers():
    poses, cloud, rays = scene(np.random.default_rng(1))
    rays[::3, 2] += 0.2
    rotations, centres = (np.concatenate([column] * len(cloud)) for column in stack(poses))
    observations = PosedObservations(
        np.repeat(np.arange(60), 5), rays.reshape(-1, 2), np.full(300, 1e-3), rotations, centres
    )
    found = triangulate(observations, 0.005)
    assert np.allclose(found.points, cloud)
    assert np.array_equal(np.flatnonzero(~found.inliers), np.arange(2, 300, 15))


@pytest.mark.parametrize("with_gravity", [False, True])
@pytest.mark.parametrize("offset", [0.0, 5_200_000.0])
def test_absolute_pose_is_exact_among_outliers(with_gravity, offset):
    rng = np.random.default_rng(2)
    (pose, *_), cloud, rays = scene(rng, points=100)
    rays[50:, 0] = rng.uniform(-0.5, 0.5, (50, 2))
    up = np.array([0, -0.8, 0.6])
    matches = Correspondences(rays[:, 0], np.full(100, 1e-3), cloud + offset)
    fit = estimate_pose(matches, 0.002, 0, Vertical(up @ pose.rotation, up) if with_gravity else None)
    assert np.allclose(fit.pose.translation - offset, pose.translation, atol=1e-6)
    assert fit.inliers[:50].all() and not fit.inliers[50:].any()


def test_true_matches_have_no_epipolar_error():
    (first, second, *_), _, rays = scene(np.random.default_rng(3))
    assert epipolar_errors(second.inverse() @ first, rays[:, 0], rays[:, 1]).max() < 1e-12
    assert np.median(epipolar_errors(second.inverse() @ first, rays[:, 0], rays[::-1, 1])) > 0.01
