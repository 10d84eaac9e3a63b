"""Made-up views, tracks and features whose true poses and points are known."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from map_builder.matching.keypoints import Keypoints
from map_builder.matching.settings import MatchingSettings
from map_builder.parts.recognition import PlaceMatch
from map_builder.structure.conversion import model_of
from map_builder.structure.model import Model
from map_builder.views.capture import Capture
from map_builder.views.features import ViewFeatures
from map_builder.views.image_motion import ImageMotion
from map_builder.views.tracking import TrackedPoints, TrackedView
from slam_core.estimation.lenses import Lenses, held_sigmas
from slam_core.features.extractor import Features
from slam_core.features.sift import SIFT
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid, Similarity, rotation_exp, stack
from slam_lab.scenes.filming import standing
from tests.support import CAMERA

VIEWS, SIGMA = 60, 4e-4
ANGLES = np.linspace(0, 2 * np.pi, VIEWS, endpoint=False)
POSES = [
    standing(
        [5 * np.sin(a), 5 * np.cos(a), 0.2 * np.sin(9 * a)],
        np.degrees(a) + 8 * np.sin(7 * a),
        10 * np.cos(5 * a),
    )
    for a in ANGLES
]
TRUE_CENTRES = stack(POSES)[1]


def ring(seed, zoom=0.0, k1=0.0, readout_s=0.0, sigmas=None):
    """A walk round a ring, looking outwards, at its true poses. Its two ends share no point."""
    rng, scene, tracked = np.random.default_rng(seed), np.random.default_rng(0), []
    around, radii = scene.uniform(-0.5, 2 * np.pi + 0.5, 3000), scene.uniform(8, 14, 3000)
    points = np.column_stack([radii * np.sin(around), radii * np.cos(around), scene.uniform(-3, 3, 3000)])
    for angle, pose in zip(ANGLES, POSES, strict=True):
        rays = rays_to(pose.inverse().apply(points))
        ids = np.flatnonzero((np.abs(rays) < (0.6, 0.45)).all(axis=1) & (np.abs(around - angle) < 1.5))
        motion = ImageMotion(np.vstack([scene.normal(0, 0.7, 2), np.zeros((5, 2))]))
        measured = lens = np.exp(zoom) * (1 + k1 * (rays[ids] ** 2).sum(axis=1, keepdims=True)) * rays[ids]
        for _ in range(3):
            measured = lens + readout_s * measured[:, 1:] * motion.flows(measured)
        noisy = measured + rng.normal(0, SIGMA, measured.shape)
        tracked.append(TrackedView(TrackedPoints(ids, noisy, np.full(len(ids), SIGMA / 2)), motion))
    images = [
        ViewFeatures(str(n), n, CAMERA, Features.none(128), np.empty((0, 3)), SIFT) for n in range(VIEWS)
    ]
    lenses = Lenses(np.zeros((1, 6)), np.zeros((1, 6)), (held_sigmas() if sigmas is None else sigmas)[None])
    model = Model(Keypoints(images, tracked), lenses, np.zeros(VIEWS, int))
    for view, pose in enumerate(POSES):
        model.place(view, 0, pose)
    model.link(model.keypoints.tracker_links(range(VIEWS), MatchingSettings()))
    return model


def end_to_start(shift=(0.0, 0.0, 0.0)):
    """A match of the last view to the first, which has the last one off by `shift` in the world."""
    last = replace(POSES[-1], translation=POSES[-1].translation + shift)
    relative = POSES[0].inverse() @ last
    return PlaceMatch(
        0, VIEWS - 1, Similarity(1.0, relative.rotation, relative.translation), 5.0, np.zeros((100, 2)), 1.0
    )


def wall(views=5, points=300):
    """Views that step sideways and all see the same points, in the same order: features, poses and points."""
    rng = np.random.default_rng(0)
    cloud = rng.uniform((-1, -1, 4), (2, 1, 7), (points, 3))
    descriptors = SIFT.quantize(rng.random((points, 128)) ** 8)
    poses = [Rigid(rotation_exp(np.array([0, 0.02 * n, 0])), np.array([0.3 * n, 0, 0])) for n in range(views)]
    images = []
    for number, pose in enumerate(poses):
        rays = rays_to(pose.inverse().apply(cloud))
        sigmas = np.linspace(1e-3, 2e-3, points)
        features = Features(CAMERA.pixels(rays), rays, sigmas, np.zeros(points), descriptors)
        images.append(
            ViewFeatures(str(number), number, CAMERA, features, np.zeros((points, 3), np.uint8), SIFT)
        )
    return images, poses, cloud


def true_matches(images):
    """Of a `wall`: every feature, between every two views."""
    rows = np.arange(len(images[0].features))
    return dict.fromkeys(combinations(range(len(images)), 2), np.column_stack([rows, rows]))


def unplaced_model(images):
    return model_of([Capture("wall", images, calibrated=True, is_video=False)], None)
