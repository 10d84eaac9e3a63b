"""Some of a map's points, for display."""

import numpy as np

from slam_core.arrays import Floats
from slam_core.maps.slices import slice_path
from slam_core.maps.store import MapStore

_MAX_CELLS = 16


def sample_points(store: MapStore, count: int) -> Floats:
    """At most `count`, from all over the map."""
    cells = [cell for cell in store.manifest.cells if cell.points and count]
    samples = [np.empty((0, 3))]
    for cell in cells[:: len(cells) // _MAX_CELLS + 1]:
        offsets = store.array(f"{slice_path(cell.name, None)}/offsets")
        samples.append(offsets[:: len(offsets) // count + 1] + np.array(cell.origin))
    points = np.vstack(samples)
    return points[:: len(points) // max(count, 1) + 1]
