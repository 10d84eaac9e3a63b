from dataclasses import replace

import numpy as np
import onnx
import pytest
from onnx import helper

from loc_server.match_cache import WINDOW, MatchCache
from loc_server.registration import register
from loc_server.search.locator import Locator
from loc_server.search.matching.compressed import CandidateSearch
from loc_server.search.matching.matches import Matches
from loc_server.search.matching.voting import vote
from loc_server.search.retrieval.plan import PosePrior, prompted_plan
from loc_server.session import SessionLocalizer
from loc_server.settings import SearchSettings
from map_builder.compression.landmarks import select_greedy, select_optimal
from slam_core.estimation.absolute_pose import Vertical
from slam_core.features.sift import SIFT
from slam_core.features.summary import summarize
from slam_core.geometry.rays import lift, rays_to
from slam_core.geometry.transforms import Similarity
from slam_core.maps.store import MapStore
from slam_core.wire.jpeg import compress
from slam_core.wire.messages import KeyframeRequest, Prior
from slam_io.recordings.recording import to_grey
from slam_lab.scenes import places
from slam_lab.scenes.filming import Film, room_visit, standing
from tests.support import CAMERA, cli, distance, eventually, random_pose, refusal

POSE = room_visit().pose(40)


@pytest.fixture(scope="module")
def image(film):
    return film.image(POSE)


@pytest.fixture(scope="module")
def small_map(room_map, tmp_path_factory):
    folder = tmp_path_factory.mktemp("small") / "map"
    cli("map", "compress", room_map, "--out", folder, "--budget", "250kB")
    return folder


@pytest.fixture(scope="module")
def cells_map(survey, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cells") / "map"
    cli("map", "build", survey, "--poses", survey / "groundtruth.txt", "--cell-size", 0.9, "--out", folder)
    return folder


def test_keyframes_too_poor_alone_register_exactly_together():
    rng = np.random.default_rng(0)
    frame, cache = random_pose(rng), MatchCache()
    truth = Similarity(3.0, frame.rotation, frame.translation)
    points = rng.uniform((-2, -2, 4), (2, 2, 8), (40, 3))
    poses = {number: random_pose(rng, 0.03, 0.3) for number in range(WINDOW + 2)}
    for number, pose in poses.items():
        ids = rng.choice(40, 18, replace=False)
        rays = rays_to(pose.inverse().apply(points[ids]))
        rays[:6] = rng.uniform(-0.5, 0.5, (6, 2))
        cache.add(number, Matches.exact(rays, np.full(18, 1e-3), truth.apply(points[ids]), ids))
    tracks = cache.seen_from(poses)
    found = register(tracks, 0.003, 20, seed=0)
    assert set(tracks.keyframes) == set(range(2, WINDOW + 2)) and found.inliers.sum() == 12 * WINDOW
    assert np.allclose(found.world_from_local.apply(points), truth.apply(points), atol=1e-6)
    assert register(replace(tracks, rays=rng.permutation(tracks.rays)), 0.003, 20, seed=0) is None


@pytest.mark.parametrize("index", ["faiss", "kdforest", "imi", "grids"])
@pytest.mark.parametrize("kind", ["room_map", "small_map"])
def test_every_index_localizes_in_both_kinds_of_map(request, image, index, kind):
    found = Locator(request.getfixturevalue(kind), SearchSettings(index=index)).localize(image, CAMERA)
    assert distance(found.fix.world_from_camera, POSE) < 0.015
    assert len(np.unique(found.matches.ids)) == len(found.matches)


@pytest.mark.parametrize(
    "settings", [{"voting": True}, {"covisibility": True}, {"neighbours": 4, "two_point": False}]
)
def test_the_filters_keep_the_true_pose(small_map, image, settings):
    prior = Prior(POSE.translation, 1.0, None, POSE.rotation[2])
    assert (
        distance(
            Locator(small_map, SearchSettings(**settings))
            .localize(image, CAMERA, prior)
            .fix.world_from_camera,
            POSE,
        )
        < 0.015
    )


def test_a_misleading_prior_only_costs_time(small_map, image):
    tilted = Prior(up_in_camera=standing([0, 0, 0], 0, -10, 45).rotation[2])
    assert distance(Locator(small_map).localize(image, CAMERA, tilted).fix.world_from_camera, POSE) < 0.015


def test_the_second_stage_finds_matches_that_the_first_lost(small_map, image):
    atlas, settings = Locator(small_map).atlas, SearchSettings()
    image = image * (np.arange(CAMERA.width) < 160)[:, None]
    where = PosePrior.of(Prior(), None, atlas.frame)
    points = atlas.slice(next(prompted_plan(atlas, where, slices=False)))
    search = CandidateSearch(
        SIFT.extract(to_grey(image), CAMERA, settings.sift), points, points.compressed, where, settings
    )
    few = search.neighbours()[::2]
    first, second = (
        (found.errors(POSE) < 0.01).sum() for found in (search.filtered(few), search.rematched(few))
    )
    assert second > first > 0


def test_voting_enriches_true_matches():
    rng, pose = np.random.default_rng(0), standing([3, 4, 1.5], 70, 10)
    rays = rng.uniform(-0.5, 0.5, (1000, 2))
    points = pose.apply(lift(rays) * rng.uniform(8, 15, (1000, 1)))
    mapped_from = np.tile(pose.translation + (2, 1, 0), (1000, 1))
    shifts = rng.uniform(-60, 60, (950, 3)) * (1, 1, 0)
    points[50:], mapped_from[50:] = points[50:] + shifts, mapped_from[50:] + shifts
    kept = vote(rays, points, mapped_from, Vertical(pose.rotation[2], np.array([0, 0, 1.0])))
    assert kept[:50].mean() > 0.7 and kept[50:].mean() < 0.05


def test_a_compressed_map_keeps_its_budget(small_map, room_map, tmp_path):
    assert 150_000 < sum(path.stat().st_size for path in small_map.rglob("*") if path.is_file()) <= 250_000
    assert "--budget of at least" in refusal(
        "map", "compress", room_map, "--out", tmp_path / "x", "--budget", "10kB"
    )
    assert "use the ordinary map" in refusal("map", "compress", small_map, "--out", tmp_path / "x")


@pytest.mark.parametrize("select", [select_greedy, select_optimal])
def test_selection_does_not_starve_a_view_of_rarely_seen_points(select):
    points = np.append(np.repeat(np.arange(50), 4), np.arange(50, 70))
    views = np.append(np.tile(np.arange(4), 50), np.full(20, 4))
    kept = select(points, views, 30)
    assert len(kept) == 30 and 5 <= (kept >= 50).sum() <= 20


def test_a_landmark_with_two_looks_keeps_both():
    looks = np.array([0] * 4 + [1] * 8 + [0] * 3)
    assert (
        summarize(np.repeat([0, 1], [12, 3]), np.eye(2, dtype=np.float32)[looks]).tolist()
        == [0] * 4 + [1] * 8 + [2] * 3
    )


def test_a_prior_loads_one_slice_and_a_wrong_or_absent_one_widens_the_search(cells_map, image):
    locator = Locator(cells_map, SearchSettings(memory_bytes=2**21))
    assert len(locator.atlas.cells) >= 3 and locator.atlas.loaded_bytes == 0
    assert locator.localize(image, CAMERA, Prior(POSE.translation, 0.1, 0.0)).fix
    assert [number for _, number in locator.atlas._loaded] == [0]
    for prior in (Prior(np.array([50.0, 0, 0]), 0.1, 180.0), None):
        assert distance(locator.localize(image, CAMERA, prior).fix.world_from_camera, POSE) < 0.015
    assert locator.atlas.loaded_bytes <= 2**21


def test_cells_are_fetched_ahead(cells_map):
    atlas = Locator(cells_map).atlas
    atlas.fetch_around(POSE.translation)
    assert eventually(lambda: atlas.loaded_bytes) > 0


def test_another_place_is_not_localized(room_map):
    found = Locator(room_map).localize(Film(places.room(seed=5), CAMERA).image(POSE), CAMERA)
    assert found.fix is None and "does not match the map" in found.reason


def test_a_wrong_belief_does_not_confirm_itself(room_map, image):
    locator = Locator(room_map)
    belief = Similarity(translation=np.array([0.5, 0, 0]))
    request = KeyframeRequest(7, 1, 3, compress(to_grey(image), CAMERA, 90), {1: POSE}, belief)
    answer = SessionLocalizer(locator, locator).localize(request)
    assert (answer.request_id, answer.local_map_id) == (7, 3) and distance(
        answer.fix.world_from_camera, POSE
    ) < 0.015


def pooling_model(path):
    nodes = [helper.make_node("AveragePool", ["image"], ["look"], kernel_shape=[8, 8], strides=[8, 8])]
    ends = [
        [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)]
        for name, shape in (("image", [1, 3, 24, 32]), ("look", None))
    ]
    onnx.save(
        helper.make_model(
            helper.make_graph(nodes, "pool", *ends), opset_imports=[helper.make_opsetid("", 17)], ir_version=9
        ),
        path,
    )
    return path


@pytest.mark.parametrize("own_model", [False, True])
def test_a_coarse_map_gives_a_position_and_never_a_fix(survey, film, tmp_path, own_model):
    flags = ["--place-model", pooling_model(tmp_path / "model.onnx")] * own_model
    cli(
        "map",
        "build",
        survey,
        "--coarse",
        "--poses",
        survey / "groundtruth.txt",
        "--out",
        tmp_path / "map",
        *flags,
    )
    locator, views = Locator(tmp_path / "map"), MapStore(tmp_path / "map").views()
    assert (locator.place_model.places.network is not None) == own_model
    session, poses = SessionLocalizer(locator, locator), {}
    for number, view in enumerate(views[4:12]):
        poses[number] = view.world_from_camera
        answer = session.localize(
            KeyframeRequest(
                number, number, 0, compress(to_grey(film.image(poses[number])), CAMERA, 85), poses
            )
        )
    assert answer.fix is None and np.linalg.norm(answer.coarse.position - poses[number].translation) < 0.4


def test_a_file_that_is_no_model_is_refused(survey, tmp_path):
    assert "not a usable model" in refusal(
        "map", "build", survey, "--place-model", survey / "rgb.txt", "--out", tmp_path / "map"
    )
