import numpy as np

from map_builder.matching.descriptors import match_descriptors
from slam_core.features.sift import SIFT
from slam_core.features.xfeat.extractor import XFEAT


def test_sift_rejects_a_repeated_feature_and_learned_features_take_the_nearer():
    for extractor, expected in ((SIFT, [[1, 0]]), (XFEAT, [[0, 1], [1, 0]])):
        a, b, c, d = np.eye(4).repeat(extractor.dimensions // 4, axis=1)
        pair = np.array([a, b]), np.array([b, a + 0.30 * c, a + 0.32 * d])
        assert match_descriptors(extractor, tuple(map(extractor.quantize, pair))).tolist() == expected
