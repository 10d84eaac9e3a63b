import pytest

from slam_lab.scenes.filming import room_visit
from tests.slam_client.mapping.walks import mapped


@pytest.fixture(scope="session")
def walked(film):
    """A mapper after a walk, and each keyframe's true pose. Copy them before changing them."""
    path = room_visit()[::2]
    return mapped(lambda row: film.image(path.pose(row)), path)
