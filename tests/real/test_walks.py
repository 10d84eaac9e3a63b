"""Maps of real walks, built with no flags."""

import json

import numpy as np

from benchmarks.walks import shape_of_map
from slam_core.maps.store import MapStore
from tests.support import cli


def built(sequence, out):
    cli("map", "build", sequence, "--all-parts", "--out", out)
    return json.loads(cli("map", "info", out, "--json"))


def level_path(folder):
    store = MapStore(folder)
    centres = np.array([view.world_from_camera.translation for view in store.views()])
    return centres @ store.manifest.frame.level_from_world.T


def test_floors_that_look_alike_are_not_folded(data, tmp_path):
    """The video has a cut at 18 s, which skips a whole landing. The floors on either side look the same."""
    facts = built(data / "phone-stairs", tmp_path / "map")
    (missing,) = facts["left_out"]
    assert missing["seconds"][1] <= 18 < facts["parts"][0]["stretches"][0]["seconds"][0] < 18.5
    for folder in (tmp_path / "map", tmp_path / "map.part2"):
        path = level_path(folder)
        assert shape_of_map(folder, data / "phone-stairs")["jumps"] == 0
        assert path[0, 2] - path[-1, 2] > 0.1 * np.linalg.norm(np.diff(path, axis=0), axis=1).sum()


def test_a_loop_is_closed(data, tmp_path):
    facts, path = built(data / "office-loop", tmp_path / "map"), level_path(tmp_path / "map")
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    assert not facts["left_out"] and facts["self_check"]["loops_closed"] >= 5
    assert shape_of_map(tmp_path / "map", data / "office-loop")["jumps"] == 0
    assert np.linalg.norm(path[:20] - path[-1], axis=1).min() < 0.01 * length
    assert np.ptp(path[:, 2]) < 0.01 * length
