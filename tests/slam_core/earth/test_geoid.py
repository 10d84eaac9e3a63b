import struct

import pytest

from slam_core.earth.geoid import geoid_height_m, installed_geoid
from slam_core.errors import InputError


def test_a_geoid_grid_is_found_and_interpolated(tmp_path, monkeypatch):
    (folder := tmp_path / 'my "grids", 1').mkdir()
    grid = folder / "egm96_15.gtx"
    grid.write_bytes(struct.pack(">4d2i4f", 40, 10, 10, 10, 2, 2, 40, 44, 48, 52))
    monkeypatch.setenv("PROJ_DATA", str(folder))
    assert installed_geoid() == grid and geoid_height_m(grid, 45, 12.5) == pytest.approx(45)
    with pytest.raises(InputError, match="covers it"):
        geoid_height_m(grid, 5, 12.5)
