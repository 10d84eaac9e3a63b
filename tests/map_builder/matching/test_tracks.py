import numpy as np

from map_builder.matching.tracks import join_tracks


def test_a_link_that_would_put_two_features_of_one_view_in_a_track_is_skipped():
    views = np.array([0, 0, 1, 1, 2, 2])
    tracks, features = join_tracks(np.array([[0, 2], [1, 3], [2, 4], [3, 4]]), views)
    assert tracks.tolist() == [0, 0, 0, 1, 1] and features.tolist() == [0, 2, 4, 1, 3]
