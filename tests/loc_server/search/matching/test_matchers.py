from dataclasses import replace

import numpy as np

from loc_server.search.matching.matchers import (
    MatchPool,
    covisible_views,
    expected_rows,
    match_guided,
    match_nearest,
    match_view,
    match_within,
    nearest_views,
)
from slam_core.arrays import unit
from slam_core.estimation.intrinsics import Correction
from slam_core.estimation.resection import Resection
from slam_core.geometry.transforms import Rigid
from slam_core.maps.contents.uncertainty import PointUncertainty
from tests.loc_server.search.synthetic import (
    Landmarks,
    at,
    features_of,
    landmarks,
    learned_points_of,
    slice_of,
)

SCENE = landmarks(60)
FEATURES = features_of(SCENE)
WITH_TWINS = slice_of(Landmarks.join([SCENE, SCENE[:20].moved(50)]))


def test_the_ratio_test_drops_points_that_have_a_twin():
    assert match_nearest(FEATURES, WITH_TWINS, 0.85).ids.tolist() == list(range(20, 60))


def test_a_rough_pose_keeps_them():
    assert match_within(
        FEATURES, WITH_TWINS, Resection(at(0.2), Correction()), 0.08, 0.85
    ).ids.tolist() == list(range(60))


def test_guided_matching_takes_only_similar_points_that_project_nearby():
    other_looks = replace(SCENE[20:40], descriptors=landmarks(20, seed=1).descriptors)
    points = slice_of(Landmarks.join([SCENE[:20], other_looks, SCENE[40:].moved(0.2)]))
    assert match_guided(FEATURES, points, Resection(at(0), Correction()), 0.01).ids.tolist() == list(
        range(20)
    )


def test_points_that_the_map_saw_from_another_side_or_distance_are_not_expected():
    directions = unit(-SCENE.positions)
    distances = np.linalg.norm(SCENE.positions, axis=1)
    directions[:20] *= -1
    distances[20:40] *= 4
    packed = PointUncertainty(directions, distances, np.zeros(60), np.zeros(60)).packed()
    rows, _ = expected_rows(FEATURES, replace(slice_of(SCENE), packed_uncertainty=packed), at(0), 0.01)
    assert sorted(rows) == list(range(40, 60))


def test_a_learned_match_counts_half_and_less_among_more_features():
    points = learned_points_of(SCENE, [np.arange(60)])
    many = features_of(Landmarks.join([SCENE, landmarks(2340, seed=1)]))
    assert [match_view(features, points, 0).evidence for features in (FEATURES, many)] == [30, 15]


def test_covisible_views_are_ranked_by_the_points_that_they_share():
    points = learned_points_of(SCENE, [np.arange(10), np.arange(5, 30), np.arange(30, 60)])
    assert covisible_views(points, np.arange(20), 5).tolist() == [1, 0]


def test_a_pool_adds_up_views_and_kinds_but_not_scales():
    points = learned_points_of(SCENE, [np.arange(20), np.arange(10, 30)])
    pool = MatchPool()
    pool.add_sift(match_nearest(FEATURES, slice_of(SCENE[:7]), 0.5))
    assert len(pool.add_views(FEATURES, points, np.array([0, 1]))) == 30
    assert pool.all().distinct == 30 and len(np.unique(pool.all().ids)) == 7 + 30
    pool.add_views(features_of(SCENE[:5]), points, np.array([0]))
    assert len(pool.all()) == 7 + 5


def test_the_nearest_views_are_chosen_though_those_ahead_saw_more():
    points = learned_points_of(landmarks(100), [np.arange(20), np.arange(30), np.arange(100)])
    poses = [at(0.1), at(-0.3), Rigid(translation=np.array([0, 0, 2.0]))]
    assert list(nearest_views(points, np.arange(100), at(0), poses, 2)) == [0, 1]
    assert nearest_views(points, np.arange(0), at(0), poses, 2) == {}
