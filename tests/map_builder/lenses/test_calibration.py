import numpy as np
import pytest

from map_builder.lenses.calibration import lens_notes, review_calibration
from map_builder.lenses.settings import LensReviewSettings
from map_builder.views.capture import Capture
from slam_core.estimation.lenses import ZOOM, prior_sigmas
from tests.map_builder.making import VIEWS, ring
from tests.support import CAMERA, SEED


@pytest.mark.parametrize(("zoom", "words"), [(0.0, None), (-0.05, "375 px, and the pictures 35")])
def test_a_calibration_holds_unless_the_tracks_contradict_it(zoom, words):
    model = ring(SEED, zoom=zoom, sigmas=prior_sigmas(CAMERA, calibrated=True))
    views = np.arange(VIEWS)
    model.adjust(views, 8, with_outliers=True)
    review_calibration(model, views, LensReviewSettings())
    model.adjust(views, 8, free_lenses=True, with_outliers=True)
    notes = lens_notes(
        model, views, Capture("walk", [], calibrated=True, is_video=True), LensReviewSettings()
    )
    assert model.lenses.parameters[0, ZOOM] == pytest.approx(zoom, abs=0.002)
    assert words in notes[0] if words else not notes
