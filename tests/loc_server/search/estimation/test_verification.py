"""Each test of a fix, on hypotheses whose evidence is set by hand."""

from dataclasses import replace

import numpy as np
import pytest

from loc_server.search.estimation.verification import Hypothesis, explained_share, verify
from loc_server.search.matching.matches import Matches
from loc_server.search.retrieval.atlas import SliceKey
from loc_server.search.retrieval.points import FIRST_LEARNED_ID
from loc_server.settings import SearchSettings
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import CoarsePosition, PoseSigmas

SETTINGS = SearchSettings()
REGIONS = np.tan(0.12 * (np.indices((12, 12)).reshape(2, -1).T - 5.5))
"""The ray through the middle of each of 144 image regions."""
DEPTH = 10.0


def hypothesis(count=100, x=0.0, sigma_deg=0.1, explained=1.0, support=None, first_id=0):
    """A camera at x. Each inlier is in a region of its own, so the score is count * sqrt(explained)."""
    pose = Rigid(translation=np.array([x, 0, 0]))
    rays = REGIONS[:count]
    points = pose.apply(DEPTH * lift(rays))
    inliers = Matches.exact(rays, np.full(count, 1e-3), points, first_id + np.arange(count))
    support = count if support is None else support
    return Hypothesis(SliceKey(0), pose, 1.0, inliers, support, PoseSigmas(0.01, sigma_deg), explained)


def objection(*hypotheses, **known):
    return verify(hypotheses, SETTINGS, **known).objection


def test_no_hypothesis_is_no_fix():
    verdict = verify([], SETTINGS)
    assert verdict.fix is None
    assert "0 matches agree on a pose, and 20 are needed" in verdict.objection


@pytest.mark.parametrize(("sigma_deg", "needed"), [(0.1, 20), (0.32, 20), (0.48, 30)])
def test_a_fix_needs_unguided_matches_and_more_if_it_is_loose(sigma_deg, needed):
    assert objection(hypothesis(sigma_deg=sigma_deg, support=needed + 0.01)) == ""
    assert f"{needed} are needed" in objection(hypothesis(sigma_deg=sigma_deg, support=needed - 1))


@pytest.mark.parametrize("sigma_deg", [0.56, np.inf, np.nan])
def test_a_poorly_constrained_pose_is_no_fix_however_many_matches_it_has(sigma_deg):
    assert objection(hypothesis(sigma_deg=0.54)) == ""
    assert "too little of the image" in objection(hypothesis(sigma_deg=sigma_deg))


def test_a_fix_must_explain_a_tenth_of_the_image():
    assert objection(hypothesis(explained=0.11)) == ""
    assert "look-alike" in objection(hypothesis(explained=0.09))


def test_a_verdict_says_whether_to_look_for_rivals():
    assert [verify([hypothesis(explained=e)], SETTINGS).is_partial for e in (0.69, 0.71)] == [True, False]


def test_the_thresholds_come_from_the_settings():
    assert verify([hypothesis(explained=0.3)], SearchSettings(min_explained_share=0.4)).fix is None


@pytest.mark.parametrize(
    ("best_id", "rival_id", "largest_rival"),
    [(0, 1000, 76), (FIRST_LEARNED_ID, 1000, 50), (FIRST_LEARNED_ID, FIRST_LEARNED_ID, 76)],
    ids=["SIFT", "learned, over a copy", "learned, over another pose from the same points"],
)
def test_a_fix_must_clearly_lead_a_pose_elsewhere(best_id, rival_id, largest_rival):
    best = hypothesis(100, first_id=best_id)
    assert verify([hypothesis(largest_rival, x=5, first_id=rival_id), best], SETTINGS).fix is best
    assert "ambiguous" in objection(best, hypothesis(largest_rival + 1, x=5, first_id=rival_id))


def test_a_pose_within_a_tenth_of_the_depth_is_no_rival():
    assert objection(hypothesis(), hypothesis(x=0.09 * DEPTH)) == ""
    assert "ambiguous" in objection(hypothesis(), hypothesis(x=0.11 * DEPTH))


def test_a_partial_fix_is_refused_where_the_place_repeats_and_cells_are_unsearched():
    partial = hypothesis(explained=0.5)
    copy = hypothesis(25, x=5, first_id=1000)
    assert "look-alike" in objection(partial, copy, no_hidden_rival=False)
    assert objection(partial, copy, no_hidden_rival=True) == ""
    assert objection(hypothesis(), copy, no_hidden_rival=False) == ""
    assert objection(partial, replace(copy, support=19), no_hidden_rival=False) == ""


def test_a_sure_place_filter_chooses_between_equal_places():
    here = hypothesis()
    there = hypothesis(x=100, first_id=1000)

    def fix(x, sigma_m):
        return verify([here, there], SETTINGS, CoarsePosition(np.array([x, 0, 0]), sigma_m, 0.0)).fix

    assert fix(90, 2.0) is there and fix(10, 2.0) is here
    assert fix(90, 11.0) is None and fix(50, 2.0) is None


def test_the_score_discounts_inliers_in_one_region_and_an_unexplained_image():
    spread = hypothesis(100)
    clumped = replace(spread, inliers=replace(spread.inliers, rays=np.tile(REGIONS[0], (100, 1))))
    assert spread.score == 100 and hypothesis(100, explained=0.25).score == 50
    assert clumped.score == pytest.approx(100 / (1 + 0.3 * 99))


def test_hypotheses_at_one_place_merge_into_the_one_with_most_inliers():
    merged = hypothesis(30, explained=0.9).merged_with([hypothesis(60, explained=0.4)])
    assert (len(merged.inliers), merged.explained) == (60, 0.9)


def test_only_regions_that_the_map_covers_count_towards_the_explained_share():
    def ten_in_each(regions):
        return np.repeat(REGIONS[regions], 10, axis=0)

    features = ten_in_each(slice(8))
    mapped = ten_in_each(slice(4))
    assert explained_share(features, mapped, mapped, 0.2) == 1
    assert explained_share(features, mapped, ten_in_each(slice(1)), 0.2) == 0.25
    assert explained_share(features, mapped, mapped[::5], 0.2) == 1
    assert explained_share(features, mapped, mapped[::10], 0.2) == 0


def test_a_sparse_map_can_still_explain_an_image():
    features = np.repeat(REGIONS[:8], 10, axis=0)
    assert explained_share(features, REGIONS[:8], REGIONS[:6], 0.2) == pytest.approx(0.75)
