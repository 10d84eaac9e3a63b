import numpy as np

from slam_client.engines.inertial import window as module
from slam_client.engines.inertial.filter import Filter, Motion
from slam_client.engines.inertial.settings import InertialSettings
from slam_client.engines.inertial.window import Seen, Window
from slam_core.geometry.transforms import Rigid
from slam_core.inertial.model import ImuRig


def test_a_track_is_used_once_when_it_ends_or_spans_the_window_and_held_clones_stay(monkeypatch):
    used = []
    monkeypatch.setattr(
        module, "update_with_tracks", lambda _, tracks: used.append((tracks.weights > 0).tolist())
    )
    state = Filter(ImuRig(Rigid()), Motion(0.0, Rigid(), *np.zeros((3, 3))), np.ones(15))
    window = Window(state, InertialSettings(window_clones=5))
    window.held = {0}
    for number, ids in enumerate([[1, 2, 3], [1, 2, 3], [1, 2], [1], [1], [1], [1]]):
        window.add(number, Seen(np.array(ids), np.zeros((len(ids), 2)), np.ones(len(ids))))
    assert used == [[[True, True, True, False]], [[True] * 5]], "track 2, then track 1, and never the short 3"
    assert list(state.clones) == [0, 3, 4, 5, 6]
