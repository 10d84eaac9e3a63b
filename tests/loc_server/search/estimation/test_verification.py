"""Choosing among hypotheses whose evidence is set by hand."""

from dataclasses import replace

import numpy as np
import pytest

from loc_server.search.estimation.evidence import LearnedTally, PatchTally
from loc_server.search.estimation.verification import verify
from loc_server.search.retrieval.points import FIRST_LEARNED_ID
from loc_server.settings import SearchSettings
from slam_core.estimation.intrinsics import Correction
from slam_core.wire.messages import CoarsePosition
from tests.loc_server.search.synthetic import DEPTH, REGIONS, at, hypothesis

SETTINGS = SearchSettings()


def objection(*hypotheses, **known):
    return verify(hypotheses, SETTINGS, **known).objection


def test_no_hypothesis_is_no_fix():
    verdict = verify([], SETTINGS)
    assert verdict.fix is None and verdict.doubt.confidence == 0 and "does not match" in verdict.objection


def test_a_fix_needs_the_confidence_that_the_settings_ask_for():
    found = hypothesis(support=12)
    confidence = verify([found], SETTINGS).doubt.confidence
    assert verify([found], SearchSettings(min_confidence=confidence - 0.01)).fix is found
    assert "too few matches" in verify([found], SearchSettings(min_confidence=confidence + 0.01)).objection


@pytest.mark.parametrize("sigma_deg", [0.36, np.inf, np.nan])
def test_a_poorly_constrained_pose_is_no_fix_however_many_matches_it_has(sigma_deg):
    assert objection(hypothesis(sigma_deg=0.34)) == ""
    assert "too little of the image" in objection(hypothesis(sigma_deg=sigma_deg))


def test_a_pose_whose_focal_length_is_open_is_no_fix():
    found = hypothesis()
    assert "focal length" in objection(
        replace(found, camera=replace(found.camera, correction=Correction.within(0.11)))
    )


def test_only_ample_matches_make_a_refusal_a_look_alike():
    tallies = {"explained": 0.3, "learned": LearnedTally(0.9, 0.3), "patches": PatchTally(0.6, 0.6)}
    assert [verify([hypothesis(support=n, **tallies)], SETTINGS).is_look_alike for n in (10, 60)] == [
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("best_id", "largest_rival"), [(0, 79), (FIRST_LEARNED_ID, 55)], ids=["SIFT", "learned"]
)
def test_a_fix_must_clearly_lead_a_copy_of_its_place(best_id, largest_rival):
    best = hypothesis(100, first_id=best_id)
    assert verify([hypothesis(largest_rival, x=5, first_id=1000), best], SETTINGS).fix is best
    assert "ambiguous" in objection(best, hypothesis(largest_rival + 3, x=5, first_id=1000))


def test_between_two_poses_on_the_same_points_only_the_other_points_tell():
    assert objection(hypothesis(100), hypothesis(90, x=5)) == ""
    assert "ambiguous" in objection(hypothesis(100), hypothesis(98, x=5, first_id=30))


def test_a_session_that_is_already_there_excuses_a_changed_place():
    changed = hypothesis(explained=0.5, learned=LearnedTally(0.88, 0.5), patches=PatchTally(0.5, 0.6))
    assert [objection(changed, known=known) == "" for known in (None, at(1), at(20))] == [False, True, False]


def test_so_do_being_outdoors_and_many_sift_inliers():
    tallies = {"explained": 0.5, "learned": LearnedTally(0.88, 0.5), "patches": PatchTally(0.5, 0.6)}
    assert (
        objection(hypothesis(**tallies), outdoors=True)
        == objection(hypothesis(**tallies, sift_support=40))
        == ""
    )


def test_a_pose_within_a_tenth_of_the_depth_is_no_rival():
    assert objection(hypothesis(), hypothesis(x=0.09 * DEPTH)) == ""
    assert "ambiguous" in objection(hypothesis(), hypothesis(x=0.11 * DEPTH))


def test_a_partial_fix_is_refused_where_the_place_repeats_and_cells_are_unsearched():
    partial = hypothesis(explained=0.5)
    copy = hypothesis(25, x=5, first_id=1000)
    assert "ambiguous" in objection(partial, copy, no_hidden_rival=False)
    assert objection(partial, copy, no_hidden_rival=True) == ""
    by_patches = hypothesis(patches=PatchTally(0.6, 0.65), sift_support=40)
    assert "ambiguous" in objection(by_patches, copy, no_hidden_rival=False)
    assert objection(hypothesis(), copy, no_hidden_rival=False) == ""
    assert objection(partial, hypothesis(25, x=5, first_id=1000, support=4), no_hidden_rival=False) == ""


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
    tally = LearnedTally(0.85, 0.5)
    merged = hypothesis(30, explained=0.9, learned=tally).merged_with([hypothesis(60, explained=0.4)])
    assert (len(merged.inliers), merged.evidence.explained, merged.evidence.learned) == (60, 0.9, tally)


def test_a_copy_whose_details_plainly_differ_is_no_rival():
    tallies = {"learned": LearnedTally(0.9, 0.9), "sift_support": 60.0}
    best = hypothesis(patches=PatchTally(0.3, 0.7), **tallies)
    alike, different = (
        hypothesis(95, x=50, first_id=1000, patches=PatchTally(missed, 0.7), **tallies)
        for missed in (0.4, 0.9)
    )
    assert "ambiguous" in objection(best, alike)
    assert verify([best, different], SETTINGS).fix is best
