"""Single images in maps of the rendered room: ordinary, compressed, in cells, coarse, and in other light."""

import json
import re

import numpy as np
import onnx
import pytest
from onnx import helper

from loc_server.search import pipeline
from loc_server.search.locator import Locator
from loc_server.search.matching.compressed import CompressedMatcher
from loc_server.search.retrieval.atlas import SliceKey
from loc_server.search.retrieval.plan import PosePrior
from loc_server.session import SessionLocalizer
from loc_server.settings import SearchSettings
from slam_core.features.sift import SIFT
from slam_core.geometry.transforms import Rigid, Similarity, rotation_exp
from slam_core.maps.store import MapStore
from slam_core.wire.jpeg import compress
from slam_core.wire.messages import KeyframeRequest, Prior
from slam_io.recordings.recording import to_grey
from slam_lab.scenes import places
from slam_lab.scenes.altering import altered, by_lamplight, zoomed
from slam_lab.scenes.filming import Film, room_visit, standing
from tests.support import CAMERA, cli, distance, eventually, figures, needs_model, refusal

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


@pytest.fixture
def learned_only(monkeypatch):
    """Rendered textures are too easy for SIFT, so it is taken away."""
    every = pipeline.escalation
    monkeypatch.setattr(pipeline, "escalation", lambda *known: [s for s in every(*known) if s.learned])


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
    points = atlas.slice(SliceKey(0))
    search = CompressedMatcher(
        SIFT.extract(to_grey(image), CAMERA, settings.sift), points, points.compressed, where, settings
    )
    few = search.neighbours()[::2]
    first, second = (
        (found.errors(POSE) < 0.01).sum() for found in (search.filtered(few), search.rematched(few))
    )
    assert second > first > 0


def test_a_compressed_map_keeps_its_budget(small_map, room_map, tmp_path):
    assert 150_000 < sum(path.stat().st_size for path in small_map.rglob("*") if path.is_file()) <= 250_000
    assert "--budget of at least" in refusal(
        "map", "compress", room_map, "--out", tmp_path / "x", "--budget", "10kB"
    )
    assert "use the ordinary map" in refusal("map", "compress", small_map, "--out", tmp_path / "x")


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


@needs_model
def test_the_learned_features_localize_in_other_light_and_not_in_another_room(room_map, film, learned_only):
    locator = Locator(room_map)
    fix = locator.localize(by_lamplight(film.image(POSE), CAMERA, POSE, 0), CAMERA).fix
    assert distance(fix.world_from_camera, POSE) < min(0.04, 4 * fix.position_sigma)
    assert locator.localize(Film(places.room(seed=5), CAMERA).image(POSE), CAMERA).fix is None


@needs_model
@pytest.mark.parametrize("knows_gravity", [True, False])
def test_an_image_on_its_side_is_turned_upright(room_map, film, learned_only, knows_gravity):
    pose = POSE @ Rigid(rotation_exp(np.array([0, 0, np.pi / 2])))
    prior = Prior(up_in_camera=pose.rotation[2] if knows_gravity else None)
    found = Locator(room_map).localize(np.rot90(film.image(POSE)).copy(), CAMERA.turned(1), prior)
    assert (found.fix.world_from_camera.inverse() @ pose).angle_deg < 1
    assert bool(found.strategy.turn_deg) != knows_gravity


@needs_model
def test_a_compressed_map_keeps_them(room_map, film, learned_only, tmp_path):
    cli(
        "map", "compress", room_map, "--out", tmp_path / "small", "--budget", "700kB", "--selection", "greedy"
    )
    assert (
        distance(Locator(tmp_path / "small").localize(film.image(POSE), CAMERA).fix.world_from_camera, POSE)
        < 0.04
    )


@needs_model
def test_without_the_model_a_map_is_version_1_and_can_be_upgraded(
    survey, visit, film, tmp_path, monkeypatch, request
):
    north, old, new = (
        altered(survey, tmp_path / "north", order=range(4, 13)),
        tmp_path / "old",
        tmp_path / "new",
    )
    with monkeypatch.context() as without:
        without.setenv("ANCHORSLAM_MODELS", str(tmp_path))
        said = cli("map", "build", north, "--poses", north / "groundtruth.txt", "--no-patches", "--out", old)
        assert said.count("models install") == 1 and "models install" in Locator(old).limitation
        without_surface = ("--images", north, "--out", new, "--no-surface")
        assert "models install" in refusal("map", "upgrade", old, *without_surface)
    assert "map upgrade" in Locator(old).limitation
    assert "--images lacks" in refusal("map", "upgrade", old, "--images", visit, "--out", new)

    cli("map", "upgrade", old, *without_surface)
    facts = [json.loads(cli("map", "info", folder, "--json")) for folder in (old, new)]
    assert [(each["version"], each["patches"]) for each in facts] == [(1, False), (2, True)]
    assert np.array_equal(*(MapStore(folder).reconstruction().points for folder in (old, new)))
    request.getfixturevalue("learned_only")
    assert distance(Locator(new).localize(film.image(POSE), CAMERA).fix.world_from_camera, POSE) < 0.04


def test_a_wrong_calibration_is_overruled_and_both_values_are_told(room_map, visit, tmp_path):
    cropped = altered(
        visit, tmp_path / "cropped", order=range(0, 90, 15), alter=lambda row, image: zoomed(image, 1.15)
    )
    said = cli("localize", cropped, "--map", room_map, "--out", tmp_path / "poses.txt")
    assert figures(tmp_path / "poses.txt", cropped)["max_m"] < 0.02
    found, given = map(
        float,
        re.search(r"6 images .* (\d+) px, .* (\d+) px of the calibration", " ".join(said.split())).groups(),
    )
    assert (found, given) == pytest.approx((1.15 * CAMERA.fx, CAMERA.fx), rel=0.01)


def test_a_true_calibration_stands(room_map, image):
    found = Locator(room_map).localize(image, CAMERA)
    assert found.focal_factor is None and found.fix.confidence > 0.9


def test_a_mirrored_picture_is_named_as_such(room_map, image):
    found = Locator(room_map).localize(image[:, ::-1].copy(), CAMERA, calibrated=False)
    assert found.fix is None and "mirrored" in found.reason
