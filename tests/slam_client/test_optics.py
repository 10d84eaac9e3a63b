import numpy as np
import pytest

from slam_client.optics import Optics
from tests.support import CAMERA


def test_an_uncertain_readout_time_matters_in_proportion_to_the_image_motion():
    optics = Optics(CAMERA, (0.0, 0.015), calibration_sigma_s=0.004)
    flows = np.tile([1.2, 1.6], (50, 1))
    assert optics.skew_sigma_px(flows) == pytest.approx(0.002 * 2.0 * CAMERA.focal_px)
    assert optics.skew_sigma_px(0 * flows) == 0
