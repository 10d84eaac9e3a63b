"""The builder's solvers, on made-up tracks with exact answers."""

from dataclasses import replace

import numpy as np
import pytest

from map_builder.matching.keypoints import Keypoints
from map_builder.matching.settings import MatchingSettings
from map_builder.parts.loops import allowed_by_motion
from map_builder.parts.pose_graph import close_loops
from map_builder.parts.recognition import PlaceMatch
from map_builder.parts.rigidity import PoseErrors
from map_builder.structure.model import Model
from map_builder.views.features import ViewFeatures
from map_builder.views.image_motion import ImageMotion
from map_builder.views.tracking import TrackedPoints, TrackedView
from slam_core.estimation.alignment import align
from slam_core.estimation.lenses import K1, READOUT, ZOOM, Lenses, held_sigmas, prior_sigmas
from slam_core.features.extractor import Features
from slam_core.features.sift import SIFT
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Similarity, rotation_exp, stack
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


def error(model):
    return np.linalg.norm(
        align(model.centres, TRUE_CENTRES).apply(model.centres) - TRUE_CENTRES, axis=1
    ).max()


def end_to_start(shift=(0.0, 0.0, 0.0)):
    """A match of the last view to the first, which has the last one off by `shift` in the world."""
    last = replace(POSES[-1], translation=POSES[-1].translation + shift)
    relative = POSES[0].inverse() @ last
    return PlaceMatch(
        0, VIEWS - 1, Similarity(1.0, relative.rotation, relative.translation), 5.0, np.zeros((100, 2)), 1.0
    )


def test_the_adjustment_finds_the_focal_length_the_distortion_and_the_shutter():
    model = ring(0, zoom=0.05, k1=-0.04, readout_s=0.025, sigmas=prior_sigmas(CAMERA, calibrated=False))
    for _ in range(3):
        model.adjust(model.placed, 10, free_lenses=True, with_outliers=True)
        model.link()
    lens = model.lenses.parameters[0]
    assert lens[ZOOM] == pytest.approx(0.05, abs=0.003) and lens[K1] == pytest.approx(-0.04, abs=0.005)
    assert lens[READOUT] == pytest.approx([0, 0.025], abs=0.001) and model.inliers.mean() > 0.99


def test_the_posterior_is_as_wide_as_the_errors_are():
    """Of the turn between the first and the last view, over twenty noisy walks."""
    turns = []
    for seed in range(20):
        (model := ring(seed)).adjust(model.placed, 6)
        turns.append(
            (
                (model.pose(0).inverse() @ model.pose(VIEWS - 1)).inverse() @ POSES[0].inverse() @ POSES[-1]
            ).angle_deg
        )
    errors = PoseErrors.of(model, seed=0)
    stated_deg = np.degrees(np.linalg.norm((errors.turns[:, 0] - errors.turns[:, -1]).std(axis=0)))
    assert 0.5 < np.sqrt(np.mean(np.square(turns))) / stated_deg < 1.6


def test_a_loop_within_the_drift_is_allowed_and_the_floor_below_is_not():
    (model := ring(0)).adjust(model.placed, 6)
    matches = [end_to_start(), end_to_start((0.3, 0.2, 0)), end_to_start((0, 0, -3))]
    assert allowed_by_motion(model, PoseErrors.of(model, seed=0), matches) == [True, True, False]


def test_a_loop_spreads_its_error_round_the_whole_walk():
    model = ring(0)
    for view in range(1, VIEWS):
        drift = Similarity(1.004, rotation_exp(np.array([0, 0, 0.002])))
        model.move(
            np.arange(view, VIEWS),
            replace(drift, translation=model.centres[view] - drift.apply(model.centres[view])),
        )
    model.link()
    before, loop = error(model), end_to_start()
    close_loops(model, [replace(loop, first_from_second=replace(loop.first_from_second, scale=1.004**-58))])
    assert before > 0.5 and error(model) < before / 5
