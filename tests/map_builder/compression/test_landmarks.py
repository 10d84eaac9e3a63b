from functools import partial

import numpy as np
import pytest

from map_builder.compression.landmarks import select_greedy, select_optimal


@pytest.mark.parametrize("select", [select_greedy, partial(select_optimal, timeout_s=60)])
def test_selection_does_not_starve_a_view_of_rarely_seen_points(select):
    points = np.append(np.repeat(np.arange(50), 4), np.arange(50, 70))
    views = np.append(np.tile(np.arange(4), 50), np.full(20, 4))
    kept = select(points, views, 30, 150)
    assert len(kept) == 30 and 5 <= (kept >= 50).sum() <= 20
