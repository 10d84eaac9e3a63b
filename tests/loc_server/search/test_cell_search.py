"""Which cells are searched, and what comes of look-alikes, with exact features of a camera at the origin."""

import numpy as np

from loc_server.search.cell_search import CellSearch
from loc_server.search.estimation.camera import CameraSolver
from loc_server.search.estimation.hypotheses import HypothesisGenerator
from loc_server.search.estimation.priors import CALIBRATED
from loc_server.search.query import Query
from slam_core.wire.messages import PoseSigmas, Prior
from tests.loc_server.search.synthetic import THRESHOLD, Landmarks, at, atlas_of, landmarks, query_of

LEFT = landmarks(130, seed=1, right=0.0)
RIGHT = landmarks(130, seed=2, left=0.0)
SCENE = Landmarks.join([LEFT, RIGHT])


def unrelated(number):
    return landmarks(50, seed=10 + number).moved(100 * number)


def half_copy(number):
    """A cell with a copy of the scene's left half, and something else to the right of it."""
    return Landmarks.join([LEFT, landmarks(130, seed=3, left=0.0)]).moved(100 * number)


def searched(atlas, *images, **known):
    search = CellSearch(
        Query(None, **known), atlas, HypothesisGenerator(atlas, CameraSolver(CALIBRATED, THRESHOLD))
    )
    for features in map(query_of, images):
        search.search(features)
    return search


def x_of(search):
    return round(float(search.verdict().fix.pose.translation[0]), 3)


def test_exact_features_give_the_exact_pose():
    verdict = searched(atlas_of(SCENE), SCENE).verdict()
    assert np.allclose(verdict.fix.pose.translation, 0, atol=1e-4) and len(verdict.fix.inliers) == len(SCENE)
    assert verdict.doubt.confidence > 0.99


def test_a_prior_chooses_between_identical_cells():
    atlas = atlas_of(SCENE, SCENE.moved(100))
    assert "ambiguous" in searched(atlas, SCENE).verdict().objection
    assert x_of(searched(atlas, SCENE, prior=Prior(at(95).translation, 5.0))) == 100


def test_retrieval_takes_over_from_a_wrong_prior():
    assert x_of(searched(atlas_of(SCENE, unrelated(1)), SCENE, prior=Prior(at(100).translation, 5.0))) == 0


def test_a_partial_fix_sends_the_search_to_more_cells():
    cells = half_copy(0), unrelated(1), unrelated(2), SCENE.moved(300)
    assert x_of(searched(atlas_of(*cells), SCENE)) == 300
    assert x_of(searched(atlas_of(*cells, rival_cells=3), SCENE)) == 0, "fooled without that"


def test_a_partial_fix_is_challenged_by_its_own_outliers():
    other_left = landmarks(130, seed=4, right=0.0)
    torn_apart = Landmarks.join([half_copy(0)[::2], Landmarks.join([other_left, RIGHT])[::2].moved(50)])
    assert "ambiguous" in searched(atlas_of(torn_apart), SCENE).verdict().objection


def test_the_matches_of_two_strategies_add_up():
    first = SCENE[::37]
    second = SCENE[1::37]
    clutter = landmarks(15, seed=5)
    images = [Landmarks.join([seen, clutter]) for seen in (first, second)]
    atlas = atlas_of(Landmarks.join([first, second]), max_distance_ratio=0.5)
    assert [searched(atlas, image).verdict().fix for image in images] == [None, None]
    assert len(searched(atlas, *images).verdict().fix.inliers) == len(first) + len(second)


def test_a_sessions_pose_resolves_twins_that_defeat_the_ratio_test():
    atlas = atlas_of(Landmarks.join([LEFT, LEFT.moved(50)]))
    assert searched(atlas, LEFT).verdict().fix is None
    for error in (0.02, 0.4):  # Within the reach of guided matching, and only within that of its sigmas.
        assert x_of(searched(atlas, LEFT, expected=at(50 + error), sigmas=PoseSigmas(0.3, 1.0))) == 50


def test_too_few_matches_for_a_fix_are_kept_for_the_session():
    few = LEFT[:7]
    atlas = atlas_of(Landmarks.join([few, few.moved(50)]))
    search = searched(atlas, Landmarks.join([few, RIGHT]), expected=at(0.02))
    assert search.verdict().fix is None and search.unverified_matches().ids.tolist() == list(range(7))


def test_a_facade_that_repeats_is_ambiguous_though_the_ratio_test_keeps_one_pose():
    windows = landmarks(200, seed=9)
    signs = landmarks(12, seed=10)
    atlas = atlas_of(Landmarks.join([windows, signs, windows.moved(3)]), guided=True)
    assert "ambiguous" in searched(atlas, Landmarks.join([windows, signs])).verdict().objection


def test_the_matches_of_neighbouring_cells_add_up():
    halves = SCENE[::38], SCENE[1::38]
    image = Landmarks.join([*halves, landmarks(15, seed=5)])
    assert searched(atlas_of(halves[0], max_distance_ratio=0.5), image).verdict().fix is None
    assert x_of(searched(atlas_of(*halves, max_distance_ratio=0.5), image)) == 0


def test_a_few_copied_objects_in_another_place_are_no_fix():
    copied = landmarks(40, seed=6)
    atlas = atlas_of(Landmarks.join([copied, landmarks(1500, seed=7)]), max_distance_ratio=0.5)
    image = Landmarks.join([copied, landmarks(1500, seed=8)])
    assert "only part of the image" in searched(atlas, image).verdict().objection
