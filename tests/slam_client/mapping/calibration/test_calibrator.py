import cv2
import numpy as np
import pytest

from slam_client.mapping.calibration.calibrator import are_optics_due
from slam_client.mapping.settings import DEFAULT_MAPPING
from slam_core.arrays import pixel_grid
from slam_core.geometry.rays import lift
from slam_lab.scenes.filming import walk
from tests.slam_client.mapping.walks import mapped
from tests.support import CAMERA


@pytest.mark.parametrize(
    ("keyframes", "due_at", "skew_sigma_px", "due"),
    [
        (12, 12, 0.0, True),
        (11, 17, 0.5, False),
        (11, 17, 3.0, True),
        (4, 5, 9.0, False),
        (41, 64, 3.0, False),
    ],
    ids=["on schedule", "certain enough", "uncertain in a fast turn", "too few keyframes", "too large a map"],
)
def test_when_the_shutter_is_calibrated(keyframes, due_at, skew_sigma_px, due):
    assert are_optics_due(keyframes, due_at, skew_sigma_px, DEFAULT_MAPPING) is due


def test_a_rolling_shutter_is_learnt(film):
    path = walk([(0.12 * n - 0.7, -1, 1.5, 10 + 12 * (-1) ** n, -10) for n in range(9)], 140)
    readout_s = 0.03

    def rolled(row):
        """Each row of pixels is turned as far as the camera had turned when it was read."""
        rate = (
            cv2.Rodrigues(path.rotations[max(row - 1, 0)].T @ path.rotations[min(row + 1, 139)])[0].ravel()
            * 15
        )
        pixels = pixel_grid(480, 360)
        ways = lift(CAMERA.rays(pixels))
        ways += np.cross(rate, ways) * readout_s * (pixels[:, 1:] / 360 - 0.5)
        x, y = CAMERA.pixels(ways[:, :2] / ways[:, 2:]).T.reshape(2, 360, 480).astype(np.float32)
        return cv2.remap(film.image(path.pose(row)), x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

    assert mapped(rolled, path)[0].map.optics.readout_s == pytest.approx((0, readout_s), abs=0.006)
