"""A session that believes that it knows its pose: patches, their fallback, and the checks on both."""

from dataclasses import replace

import numpy as np
import pytest

from loc_server.match_cache import MatchCache
from loc_server.registration import Registration
from loc_server.search import pipeline
from loc_server.search.estimation.alignment import PatchAligner
from loc_server.search.estimation.evidence import PatchTally
from loc_server.search.extraction import SIFT_USUAL
from loc_server.search.locator import Located, Locator, Query
from loc_server.search.matching.matches import Matches
from loc_server.session import SessionLocalizer, fix_from_window, similarity_to_send
from loc_server.settings import RegistrationSettings
from slam_core.estimation.intrinsics import Correction
from slam_core.estimation.resection import Resection
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid, Similarity, rotation_exp
from slam_core.maps.contents.patches import MapPatches
from slam_core.maps.store import MapStore
from slam_core.wire.jpeg import compress
from slam_core.wire.messages import Fix, KeyframeRequest, PoseSigmas
from slam_io.recordings.recording import to_grey
from slam_lab.scenes import places
from slam_lab.scenes.altering import altered
from slam_lab.scenes.filming import Film, room_visit
from tests.support import CAMERA, cli, distance

PATH = room_visit()
POSE = PATH.pose(40)


def turned(degrees):
    return POSE @ Rigid(rotation_exp(np.radians([0, degrees, 0])))


@pytest.fixture(scope="module")
def jpeg(film):
    return compress(to_grey(film.image(POSE)), CAMERA, 80)


@pytest.fixture(scope="module")
def locator(room_map):
    return Locator(room_map)


def test_patches_place_a_keyframe_with_no_features(locator, jpeg):
    found = locator.locate(Query(jpeg, expected=turned(1.0), is_keyframe=True))
    assert found.strategy is None and found.fix.inliers > 100
    assert distance(found.fix.world_from_camera, POSE) < min(0.01, 4 * found.fix.position_sigma)


def test_a_first_keyframe_is_found_in_a_small_image_and_placed_by_patches(locator, jpeg, monkeypatch):
    monkeypatch.setattr(pipeline.ImageSearch, "_match_features", lambda *_: Located(reason="escalated"))
    query = Query(jpeg, is_keyframe=True, coarse_first=True)
    assert distance(locator.locate(query).fix.world_from_camera, POSE) < 0.01
    monkeypatch.setattr(PatchAligner, "at", lambda *_: (Matches.none(), PatchTally(0.1, 0.9)))
    assert locator.locate(query).reason == "escalated", "a coarse fix alone is not believed"


def test_the_search_is_as_wide_as_the_belief_is_uncertain(locator, jpeg):
    query = Query(jpeg, expected=turned(2.4), is_keyframe=True)
    sure, unsure = (locator.locate(replace(query, sigmas=PoseSigmas(0.0, deg))) for deg in (0.05, 1.2))
    assert sure.strategy is not None and unsure.strategy is None
    assert all(distance(found.fix.world_from_camera, POSE) < 0.015 for found in (sure, unsure))


def test_patches_confirm_neither_a_wrong_pose_nor_another_room(locator, film):
    here, elsewhere = (to_grey(each.image(POSE)) for each in (film, Film(places.room(seed=5), CAMERA)))
    for grey, belief in ((elsewhere, POSE), (here, turned(8))):
        sigmas = PoseSigmas(0.1, 2.0)
        aligner = PatchAligner(locator.atlas.patches, grey, CAMERA, locator.settings)
        assert aligner.near(Resection(belief, Correction()), sigmas) is None


@pytest.mark.parametrize("scale", [2.5, 3.5])
def test_a_second_keyframe_needs_no_features_and_gives_the_scale(locator, film, scale):
    local_from_world = Similarity(1 / scale, rotation_exp(np.array([0.3, 0.2, 1.0])))
    session, poses = SessionLocalizer(locator, locator), {}
    for number, pose in enumerate((PATH.pose(10), POSE)):
        poses[number] = local_from_world.move(pose)
        image = compress(to_grey(film.image(pose)), CAMERA, 80)
        answer = session.localize(KeyframeRequest(number, number, 0, image, dict(poses)))
    assert session.state.last_fix.keyframe_id == 0, "features placed the first keyframe only"
    assert answer.world_from_local.scale == pytest.approx(scale, rel=0.03)


def matches_at(pose, rng, count):
    rays = rng.uniform(-0.5, 0.5, (count, 2))
    points = pose.apply(lift(rays) * rng.uniform(2, 5, (count, 1)))
    return Matches.exact(
        rays + rng.normal(0, 1e-3, rays.shape), np.full(count, 1e-3), points, rng.integers(2**40, size=count)
    )


def test_a_look_alike_that_confirms_a_belief_is_found_out(locator, jpeg, monkeypatch):
    rng, belief = np.random.default_rng(0), Similarity(translation=np.array([1.0, 0, 0]))

    def confirm_any(_, expected, sigmas):
        return expected.pose, matches_at(expected.pose, rng, 100), PatchTally(0.0, 1.0)

    monkeypatch.setattr(PatchAligner, "near", confirm_any)
    session = SessionLocalizer(locator, locator)
    answers = [session.localize(KeyframeRequest(n, n, 0, jpeg, {n: POSE}, belief)) for n in range(18)]
    assert [distance(answer.fix.world_from_camera, POSE) < 0.02 for answer in answers] == [False] * 16 + [
        True
    ] * 2


def test_weak_keyframes_add_up_to_a_fix_with_no_point_in_common(locator, jpeg):
    rng, poses = np.random.default_rng(0), {}

    class Weak:
        def locate(self, query):
            return Located(reason="too few", matches=matches_at(poses[max(poses)], rng, 9), threshold=0.01)

    session, belief, fixes = (
        SessionLocalizer(Weak(), locator),
        Similarity(translation=np.array([0.03, 0, 0])),
        [],
    )
    for number in range(4):
        poses[number] = PATH.pose(10 * number)
        fixes.append(session.localize(KeyframeRequest(number, number, 0, jpeg, dict(poses), belief)).fix)
    assert fixes[:2] == [None, None] and distance(fixes[3].world_from_camera, poses[3]) < 0.01


@pytest.mark.parametrize(
    ("confidence", "second", "fixed"),
    [(0.99, 30, [True, True]), (0.8, 30, [False, True]), (0.8, 80, [False, False])],
)
def test_a_doubtful_fix_needs_a_second_that_agrees_with_the_motion(locator, jpeg, confidence, second, fixed):
    rng = np.random.default_rng(0)
    found = iter([PATH.pose(0), PATH.pose(second)])

    class Doubtful:
        def locate(self, query):
            fix = Fix(pose := next(found), 50, 0.01, 0.1, confidence)
            return Located(fix=fix, matches=matches_at(pose, rng, 50), threshold=0.01, strategy=SIFT_USUAL)

    session = SessionLocalizer(Doubtful(), locator)
    poses = {0: PATH.pose(0), 1: PATH.pose(30)}
    answers = [
        session.localize(KeyframeRequest(n, n, 0, jpeg, dict(list(poses.items())[: n + 1]))) for n in poses
    ]
    assert [answer.fix is not None for answer in answers] == fixed


def test_extending_keeps_the_patches_and_adds_to_them(map_of, survey, visit, tmp_path):
    old = map_of(altered(survey, tmp_path / "north", order=range(4, 13)))
    later = altered(visit, tmp_path / "later", order=range(0, 90, 30))
    cli("map", "extend", old, later, "--poses", later / "groundtruth.txt", "--out", tmp_path / "map")
    before, after = (MapPatches.read(MapStore(folder)) for folder in (old, tmp_path / "map"))
    assert len(after.views) == len(before.views) + 3
    assert np.array_equal(after.patches.pixels[: len(before.patches)], before.patches.pixels)


def exact_window(own_count, **sigmas):
    """Keyframe 1's request, with a window of exact matches under a similarity of scale 2."""
    rng, truth, cache = np.random.default_rng(0), Similarity(2.0), MatchCache()
    poses = {0: Rigid(), 1: Rigid(translation=np.array([0.2, 0, 0]))}
    for number, count in enumerate((30, own_count)):
        cache.add(number, matches_at(truth.move(poses[number]), rng, count), window=8)
    tracks = cache.seen_from(poses)
    sigmas = {"scale_sigma": 0.0, "orientation_sigma_deg": 0.0, "position_sigma": 0.0} | sigmas
    return (
        KeyframeRequest(1, 1, 0, None, poses),
        tracks,
        Registration(truth, np.ones(len(tracks), bool), **sigmas),
    )


@pytest.mark.parametrize(("own", "sigma_deg", "placed"), [(8, 0.9, True), (7, 0.9, False), (8, 1.1, False)])
def test_the_window_places_a_keyframe_with_enough_inliers_and_precision(own, sigma_deg, placed):
    fix = fix_from_window(*exact_window(own, orientation_sigma_deg=sigma_deg), RegistrationSettings())
    assert (fix is not None) == placed
    if fix:
        assert fix.world_from_camera.translation == pytest.approx([0.4, 0, 0])
        assert (fix.inliers, fix.orientation_sigma_deg) == (own, sigma_deg)


@pytest.mark.parametrize(
    ("scale_sigma", "own", "metric", "scale"),
    [(0.02, 20, False, 2), (0.03, 20, False, None), (0.02, 19, False, None), (0.03, 20, True, 1)],
)
def test_a_similarity_is_sent_only_if_its_scale_is_known_and_it_fits_the_fix(scale_sigma, own, metric, scale):
    request, tracks, found = exact_window(own, scale_sigma=scale_sigma)
    request, fix = replace(request, metric=metric), Fix(POSE, 40, 0.01, 0.1)
    sent = similarity_to_send(request, fix, tracks, found, RegistrationSettings())
    assert (sent and sent.scale) == scale
