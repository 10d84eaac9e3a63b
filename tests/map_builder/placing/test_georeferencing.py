import struct
from dataclasses import replace

import numpy as np
import pytest

from map_builder.placing.georeferencing import Georeferencing
from map_builder.views.features import features_of_views
from slam_core.earth.geodesy import Geodetic, GpsFix
from slam_core.errors import MapError
from slam_core.maps.store import MapStore
from slam_core.wire.messages import Prior
from tests.slam_io.making import (
    Notes,
)


def test_gps_that_nobody_asked_for_may_fail_and_a_stated_up_is_kept(room_map):
    """The phone was held on its side, and never left the room."""
    reconstruction = MapStore(room_map).reconstruction()
    images = [replace(image, prior=Prior(GpsFix(48, 11))) for image in features_of_views(reconstruction)[0]]
    with pytest.raises(MapError, match="--no-exif-gps"):
        Georeferencing().apply(reconstruction, images, Notes())
    lenient = Georeferencing(gps_may_fail=True, up=np.array([0.0, 1, 0]))
    frame = lenient.apply(reconstruction, images, said := Notes()).frame
    assert frame.origin is None and tuple(frame.up) == (0, 1, 0) and "not placed on the Earth" in said.text


@pytest.mark.parametrize(
    ("given", "heights", "height_m"),
    [({}, "sea level", 145), ({}, "ellipsoid", 100), ({"height_offset_m": 7}, "sea level", 107)],
)
def test_a_map_gets_ellipsoidal_heights(tmp_path, monkeypatch, given, heights, height_m):
    (tmp_path / "egm08_25.gtx").write_bytes(struct.pack(">4d2i4f", 40, 10, 10, 10, 2, 2, 40, 44, 48, 52))
    monkeypatch.setenv("PROJ_DATA", str(tmp_path))
    frame = Georeferencing(**given).earth_frame(Geodetic(45, 12.5, 100), heights, Notes())
    assert frame.heights == "ellipsoid" and frame.origin.height_m == pytest.approx(height_m)
