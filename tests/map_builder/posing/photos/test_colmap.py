import numpy as np
import pycolmap
import pytest

from map_builder.matching.matcher import Matcher
from map_builder.posing.photos import colmap
from map_builder.posing.photos.settings import ColmapSettings
from map_builder.resuming.checkpoints import Checkpoints
from slam_core.errors import MapError
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import THREADS
from tests.map_builder.making import true_matches, unplaced_model, wall


def placed(folder, settings=ColmapSettings()):
    """The model, and what the user was told."""
    images = wall()[0]
    model = unplaced_model(images)
    notes = []
    progress = Progress()
    progress.note = notes.append
    matcher = Matcher(THREADS, Checkpoints(folder / "map"), progress)
    colmap.place_photos(model, range(5), true_matches(images), settings, 0, matcher)
    return model, notes


def test_photos_are_placed_exactly(tmp_path):
    model, notes = placed(tmp_path)
    steps = np.linalg.norm(np.diff(model.centres, axis=0), axis=1)
    assert (model.parts == 0).all() and np.allclose(steps, steps[0], rtol=1e-3) and not notes


def test_running_out_of_time_is_reported(tmp_path):
    assert "COLMAP was stopped" in placed(tmp_path, ColmapSettings(time_limit_s=0, time_per_view_s=0))[1][0]


def test_a_failure_is_one_line(tmp_path, monkeypatch):
    def fail(*arguments, **options):
        raise RuntimeError("SQLite error:\ndisk is full")

    monkeypatch.setattr(pycolmap, "incremental_mapping", fail)
    with pytest.raises(MapError, match="SQLite error: disk is full"):
        placed(tmp_path)
