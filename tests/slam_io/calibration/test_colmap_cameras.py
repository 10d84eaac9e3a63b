import numpy as np
import pycolmap
import pytest

from slam_io.calibration.colmap_cameras import from_colmap


@pytest.mark.parametrize(
    ("model", "values"),
    [
        ("FOV", [400, 401, 322, 238, 0.9]),
        ("THIN_PRISM_FISHEYE", [400, 401, 322, 238, 0.2, 0.2, 4e-4, -3e-4, -0.1, 0.3, 1e-3, -5e-4]),
        ("DIVISION", [400, 401, 322, 238, -0.2]),
        ("EUCM", [400, 401, 322, 238, 0.6, 1.1]),
    ],
)
def test_other_colmap_models_are_fitted(model, values):
    pixels = np.random.default_rng(0).uniform((0, 0), (640, 480), (300, 2))
    rays = pycolmap.Camera(model=model, width=640, height=480, params=values).cam_from_img(pixels + 0.5)
    assert np.abs(from_colmap(model, 640, 480, values).pixels(rays) - pixels).max() < 0.6
