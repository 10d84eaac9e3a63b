import numpy as np
import pytest

from map_builder.levelling.directions import Scene, Segments
from map_builder.levelling.settings import LevellingSettings
from map_builder.levelling.up import HABIT, SCENE, estimate_up, refined
from slam_core.arrays import unit
from slam_core.geometry.transforms import facing, rotation_exp
from tests.support import SEED

SETTINGS = LevellingSettings()
TURN = rotation_exp(np.array([0.7, -1.1, 0.4]))
UP = TURN[:, 2]


def rotations(headings, pitch, roll=0.0):
    return np.array([TURN @ facing(heading, pitch, roll) for heading in headings])


def scene(axes=np.eye(3), floor=True):
    """Segments along these axes, as many again at random, and points on a floor or nowhere in particular."""
    rng = np.random.default_rng(SEED)
    along = np.vstack([np.repeat(axes, 150, axis=0), rng.normal(size=(450, 3))])
    normals = unit(np.cross(along, rng.normal(size=along.shape)) + rng.normal(0, 0.008, along.shape))
    points = rng.normal(0, (2, 2, 0.005 if floor else 2), (1000, 3))
    segments = Segments(normals @ TURN.T, np.full(len(along), 0.015), np.full(len(along), 0.1))
    return Scene(segments, points @ TURN.T, np.full(1000, 2.0))


@pytest.mark.parametrize(("pitch", "roll"), [(0, 0), (-30, 0), (-20, 90), (-90, 0)])
def test_a_camera_that_turns_shows_up_however_it_is_held(pitch, roll):
    up = estimate_up(rotations((0, 120, 240), pitch, roll))
    assert up.angle_deg(UP) < 0.5 and up.source == HABIT and up.sigma_deg < 10


def test_a_camera_that_never_turns_says_that_its_pitch_is_open():
    up = estimate_up(rotations((0, 0, 0), -30))
    assert 10 < up.angle_deg(UP) < 2 * up.sigma_deg


@pytest.mark.parametrize("given", [scene(), scene(floor=False), scene(np.empty((0, 3)))])
def test_lines_or_a_floor_settle_it(given):
    rough = estimate_up(rotations((0, 0, 0), -35), given.directions(SETTINGS))
    up = refined(rough, given, SETTINGS)
    assert up.angle_deg(UP) < 0.5 and up.source == SCENE and up.sigma_deg < 2


def test_clutter_has_no_direction():
    assert scene(np.empty((0, 3)), floor=False).directions(SETTINGS) == []
