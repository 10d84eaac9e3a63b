import cv2
import numpy as np
import pytest
from scipy.spatial import KDTree

from slam_core.arrays import unit
from slam_core.features.extractor import ExtractionSettings
from slam_core.features.sift import SIFT
from slam_core.geometry.camera import Camera


def extracted(grey, count=10_000):
    camera = Camera.centred(grey.shape[1], grey.shape[0], 300.0)
    return SIFT.extract(grey, camera, ExtractionSettings(max_features=count))


def frames(pixels, angles_deg):
    return np.column_stack([pixels, np.cos(np.radians(angles_deg)), np.sin(np.radians(angles_deg))])


@pytest.fixture(scope="module")
def texture():
    noise = np.random.default_rng(0).normal(size=(151, 202))
    blurred = sum(sigma * cv2.GaussianBlur(noise, (0, 0), sigma) for sigma in (1.5, 3, 6))
    return np.clip(128 + 100 * blurred, 0, 255).astype(np.uint8)


def test_features_are_those_of_opencv_which_older_maps_hold(texture):
    ours = extracted(texture)
    points, histograms = cv2.SIFT.create(0, 3, 0.015, 10, 1.6, cv2.CV_32F, True).detectAndCompute(
        texture, None
    )
    theirs = frames([point.pt for point in points], [point.angle for point in points])
    assert len(ours) == pytest.approx(len(theirs), rel=0.03)
    assert np.mean(KDTree(ours.pixels).query(theirs[:, :2])[0] < 0.01) > 0.99
    gaps, rows = KDTree(frames(ours.pixels, ours.angles_deg)).query(theirs)
    distances = np.linalg.norm(SIFT.dequantize(ours.descriptors[rows]) - unit(np.sqrt(histograms)), axis=1)
    assert np.mean((gaps < 0.1) & (distances < 0.15)) > 0.85  # Unrelated descriptors are 0.75 apart.


def test_a_limit_keeps_the_strongest(texture):
    assert np.array_equal(extracted(texture, 100).descriptors, extracted(texture).descriptors[:100])


@pytest.mark.parametrize("shape", [(32, 32), (33, 300)])
def test_a_blank_image_of_any_size_has_no_features(shape):
    assert len(extracted(np.full(shape, 90, np.uint8))) == 0
