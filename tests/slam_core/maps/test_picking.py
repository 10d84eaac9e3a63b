import numpy as np
import pytest

from slam_core.errors import InputError
from slam_core.geometry.transforms import Rigid
from slam_core.maps.picking import Pick, surface_at
from tests.small_maps import seen_from
from tests.support import CAMERA


@pytest.fixture
def wall():
    """The plane z = 2 + x / 2, of whose points every fifth is a false one in front of it."""
    xy = np.random.default_rng(0).uniform(-0.3, 0.3, (60, 2))
    points = np.column_stack([xy, 2 + xy[:, 0] / 2])
    points[::5] *= 0.7
    return seen_from([Rigid()], points)


def test_a_pixel_gives_the_plane_that_most_near_points_lie_on(wall):
    position, normal = surface_at(wall, Pick.parse(f"0:{CAMERA.cx},{CAMERA.cy}"))
    assert np.allclose(position, [0, 0, 2]) and np.allclose(normal, np.array([1, 0, -2]) / np.sqrt(5))


@pytest.mark.parametrize(
    ("text", "message"), [("0:5,5", "no points near"), ("0:900,5", "outside the view"), ("9:5,5", "no view")]
)
def test_a_pixel_that_names_no_surface_is_refused(wall, text, message):
    with pytest.raises(InputError, match=message):
        surface_at(wall, Pick.parse(text))
