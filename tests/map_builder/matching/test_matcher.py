import cv2
import numpy as np

from map_builder.matching.keypoints import Kind
from map_builder.matching.matcher import Matcher, verified_links
from map_builder.matching.settings import MatchingSettings
from map_builder.resuming.checkpoints import Checkpoints
from slam_core.runtime.progress import SILENT
from slam_core.runtime.workers import THREADS
from tests.map_builder.making import true_matches, unplaced_model, wall


def test_a_limited_pair_matches_its_largest_features(tmp_path):
    matcher = Matcher(THREADS, Checkpoints(tmp_path / "map"), SILENT)
    matches = matcher.match(wall()[0], {(0, 1): None, (0, 2): 50})
    assert matches[0, 1].tolist() == [[n, n] for n in range(300)]
    assert matches[0, 2].tolist() == [[n, n] for n in range(250, 300)]


def test_verification_drops_false_matches_and_pairs_with_few():
    images = wall()[0]
    rows = true_matches(images)[0, 1]
    heights = images[0].features.rays[:, 1]
    false = [[heights.argmin(), heights.argmax()]]
    matches = {(0, 1): np.vstack([rows, false]), (1, 2): rows[:14]}
    links = verified_links(unplaced_model(images).keypoints, matches, Kind.CLASSICAL, MatchingSettings())
    assert np.array_equal(links, rows + (0, 300))


def test_a_pair_on_which_opencv_fails_is_dropped(monkeypatch):
    def fail(*arguments):
        raise cv2.error("!model.empty()")

    monkeypatch.setattr(cv2, "findFundamentalMat", fail)
    images = wall()[0]
    keypoints = unplaced_model(images).keypoints
    assert len(verified_links(keypoints, true_matches(images), Kind.CLASSICAL, MatchingSettings())) == 0
