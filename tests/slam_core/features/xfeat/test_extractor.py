import cv2
import numpy as np

from slam_core.features.extractor import ExtractionSettings
from slam_core.features.matching import mutual_nearest
from slam_core.features.xfeat.extractor import XFEAT
from slam_io.recordings.recording import to_grey
from slam_lab.scenes.filming import room_visit
from tests.support import CAMERA, needs_model


@needs_model
def test_keypoints_follow_a_shift_below_a_pixel(film):
    grey, shift = to_grey(film.image(room_visit().pose(0))), np.array([3.4, -2.3])
    moved = cv2.warpAffine(grey, np.column_stack([np.eye(2), shift]), grey.shape[::-1])
    first, second = (
        XFEAT.extract(each, CAMERA, ExtractionSettings(max_features=500)) for each in (grey, moved)
    )
    cosines = XFEAT.dequantize(first.descriptors) @ XFEAT.dequantize(second.descriptors).T
    here, there = mutual_nearest(cosines, XFEAT.thresholds.unguided).T
    assert len(here) > 300
    assert np.median(np.linalg.norm(second.pixels[there] - first.pixels[here] - shift, axis=1)) < 0.25
