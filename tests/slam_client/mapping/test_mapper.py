import copy

import numpy as np

from slam_client.mapping.optimization.gauge import restore_size
from slam_core.geometry.transforms import Similarity
from slam_lab.scenes.filming import walk
from tests.slam_client.mapping.walks import DRIFT, SETTINGS, fitted, mapped


def test_a_map_that_has_grown_gets_its_size_back(walked):
    local_map = copy.deepcopy(walked[0].map)
    before = copy.deepcopy(local_map.keyframes)
    positions = before.positions(local_map.points)
    local_map.set_frames(before.moved(Similarity(1.3)))
    restore_size(local_map, before)
    assert np.allclose(local_map.keyframes.centres, before.centres, atol=1e-3)
    assert np.allclose(local_map.keyframes.positions(local_map.points), positions, rtol=2e-3, atol=2e-3)


def test_a_loop_is_closed_and_the_map_stays_bounded(film):
    turn = np.linspace(0, 2.6 * np.pi, 12)
    path = walk(
        [(0.6 * np.cos(angle), -0.6 * np.sin(angle), 1.5, np.degrees(angle), -8) for angle in turn],
        260,
        fps=15,
    )
    worst = []

    def meddle(mapper, keyframe):
        if keyframe.id == 38:  # Nearly round. From here on, everything is off.
            ids = mapper.map.keyframes.ids
            mapper.map.set_frames(mapper.map.keyframes[ids > 16].moved(DRIFT))
        worst.append(len(mapper.map.keyframes))

    mapper, truth = mapped(lambda row: film.image(path.pose(row)), path, meddle)
    assert max(worst) <= SETTINGS.max_keyframes < len(worst)
    hosts = mapper.map.points_in(mapper.map.newest)[1].hosts
    assert (hosts < 20).sum() > 50, "the second lap tracks points of the first"
    assert fitted(mapper, truth)[1] < 0.06
