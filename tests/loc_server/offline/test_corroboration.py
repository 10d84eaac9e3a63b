from loc_server.offline.corroboration import corroborated
from loc_server.search.estimation.evidence import Doubt
from loc_server.search.estimation.verification import Verdict
from loc_server.settings import SearchSettings
from tests.loc_server.search.synthetic import hypothesis

SETTINGS = SearchSettings()


def fixed(xs, chances=None, look_alikes=None, sigmas_deg=None):
    """Which frames are fixes, when the camera is at these places in a scene 10 deep."""
    rows = zip(xs, chances or [-5] * 9, look_alikes or [-5] * 9, sigmas_deg or [0.1] * 9, strict=False)
    verdicts = [
        Verdict.on(hypothesis(x=x, sigma_deg=sigma), Doubt(*odds), SETTINGS) for x, *odds, sigma in rows
    ]
    return [verdict.fix is not None for verdict in corroborated(verdicts, SETTINGS)]


def test_weak_poses_on_a_steady_path_are_fixes_and_one_beside_it_is_not():
    assert fixed([0, 0.5, 1.0, 3.2, 2.0, 2.5], [0.5] * 6) == [True, True, True, False, True, True]


def test_a_camera_that_stands_still_only_repeats_its_error():
    assert fixed([0, 0.01, 0.02, 0.03, 0.04], [0.5] * 5) == [False] * 5


def test_loose_poses_cannot_draw_a_path_of_their_own_through_exact_ones():
    assert fixed([0, 0, 1, 2, 3], sigmas_deg=[0.1, 0.1, 1, 1, 1]) == [True, True, False, False, False]
    assert fixed([-1, 0, 1, 2, 3], sigmas_deg=[0.1, 0.1, 1, 1, 1]) == [True] * 5


def test_frames_of_one_place_share_their_odds_of_a_look_alike():
    xs = [0, 0.5, 1, 1.5]
    assert fixed(xs, look_alikes=[2, -2, 2, 2]) == [False] * 4
    assert fixed(xs, look_alikes=[-4, 1, -4, -4]) == [True] * 4
    assert fixed([0, 50, 1, 1.5], look_alikes=[-4, 1, -4, -4])[1] is False


def test_a_walk_that_was_surely_in_the_map_carries_its_doubtful_end():
    xs = [2.5 * row for row in range(9)]
    assert fixed(xs, look_alikes=[-5] * 3 + [0] * 6) == [True] * 9
    assert fixed(xs, look_alikes=[-2] * 3 + [0] * 6)[-4:] == [False] * 4
    assert fixed(xs, look_alikes=[-5] * 3 + [2] * 6)[-4:] == [False] * 4


def test_frames_without_a_pose_stay_so():
    assert corroborated([None, Verdict(None, Doubt(9, 0), "none")], SETTINGS)[0] is None


def test_a_steady_path_of_loose_poses_alone_gives_no_fix():
    assert fixed([0, 1, 2, 3, 4], sigmas_deg=[1] * 5) == [False] * 5
