"""Maps with both kinds of feature, and queries in other light, on the rendered room."""

import json

import numpy as np
import pytest

from loc_server.search import pipeline
from loc_server.search.locator import Locator
from loc_server.search.strategies import LEARNED_USUAL, SIFT_USUAL, StrategyMemory, keyframe_escalation
from slam_core.geometry.transforms import Rigid, rotation_exp
from slam_core.maps.store import MapStore
from slam_core.wire.messages import Prior
from slam_lab.scenes import places
from slam_lab.scenes.altering import altered, by_lamplight
from slam_lab.scenes.filming import Film, room_visit
from tests.support import CAMERA, cli, distance, needs_model, refusal

pytestmark = needs_model
POSE = room_visit().pose(40)


@pytest.fixture
def learned_only(monkeypatch):
    """Rendered textures are too easy for SIFT, so it is taken away."""
    every = pipeline.escalation
    monkeypatch.setattr(pipeline, "escalation", lambda *known: [s for s in every(*known) if s.learned])


def test_the_learned_features_localize_in_other_light_and_not_in_another_room(room_map, film, learned_only):
    locator = Locator(room_map)
    fix = locator.localize(by_lamplight(film.image(POSE), CAMERA, POSE, 0), CAMERA).fix
    assert distance(fix.world_from_camera, POSE) < min(0.04, 4 * fix.position_sigma)
    assert locator.localize(Film(places.room(seed=5), CAMERA).image(POSE), CAMERA).fix is None


@pytest.mark.parametrize("knows_gravity", [True, False])
def test_an_image_on_its_side_is_turned_upright(room_map, film, learned_only, knows_gravity):
    pose = POSE @ Rigid(rotation_exp(np.array([0, 0, np.pi / 2])))
    prior = Prior(up_in_camera=pose.rotation[2] if knows_gravity else None)
    found = Locator(room_map).localize(np.rot90(film.image(POSE)).copy(), CAMERA.turned(1), prior)
    assert (found.fix.world_from_camera.inverse() @ pose).angle_deg < 1
    assert bool(found.strategy.turn_deg) != knows_gravity


def test_a_compressed_map_keeps_them(room_map, film, learned_only, tmp_path):
    cli(
        "map", "compress", room_map, "--out", tmp_path / "small", "--budget", "700kB", "--selection", "greedy"
    )
    assert (
        distance(Locator(tmp_path / "small").localize(film.image(POSE), CAMERA).fix.world_from_camera, POSE)
        < 0.04
    )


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
        assert "models install" in refusal("map", "upgrade", old, "--images", north, "--out", new)
    assert "map upgrade" in Locator(old).limitation
    assert "--images lacks" in refusal("map", "upgrade", old, "--images", visit, "--out", new)

    cli("map", "upgrade", old, "--images", north, "--out", new)
    facts = [json.loads(cli("map", "info", folder, "--json")) for folder in (old, new)]
    assert [(each["version"], each["patches"]) for each in facts] == [(1, False), (2, True)]
    assert np.array_equal(*(MapStore(folder).reconstruction().points for folder in (old, new)))
    request.getfixturevalue("learned_only")
    assert distance(Locator(new).localize(film.image(POSE), CAMERA).fix.world_from_camera, POSE) < 0.04


def test_a_session_tries_first_what_worked_and_searches_harder_only_with_a_core_to_spare():
    memory = StrategyMemory()
    memory.record(True, LEARNED_USUAL)
    assert keyframe_escalation(memory.first, None, True) == [LEARNED_USUAL, SIFT_USUAL]
    turns = []
    for _ in range(16):
        turns.append((memory.costly_turn(crowded=False), memory.costly_turn(crowded=True)))
        memory.record(False, None)
    spare, crowded = zip(*turns, strict=True)
    assert None not in spare and crowded.count(None) == 12
    assert len({keyframe_escalation(None, turn, False)[-1] for turn in spare}) == 6
