import numpy as np

from map_builder.storing.partition import split
from map_builder.storing.settings import StoringSettings
from slam_core.maps.manifest import WorldFrame
from slam_lab.scenes.filming import standing
from tests.small_maps import seen_from


def test_a_cell_takes_the_views_on_it_and_those_just_beyond_its_border():
    street = seen_from([standing((x, 0, 0), 0) for x in (0, 8, 11, 13, 35)], np.array([[20.0, 100, 0]]))
    frame = WorldFrame(metric=True, up=(0, 0, 1))
    views = {
        cell.name: cell.observations.views.tolist() for cell in split(street, frame, 10, StoringSettings())
    }
    assert views == {"0_0": [0, 1, 2], "1_0": [2, 3], "3_0": [4]}
    assert len(list(split(street, frame, None, StoringSettings()))) == 1
