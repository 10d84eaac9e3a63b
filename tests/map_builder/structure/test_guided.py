from dataclasses import replace

import numpy as np

from map_builder.matching.settings import MatchingSettings
from map_builder.structure.guided import guided_links
from tests.map_builder.making import unplaced_model, wall


def test_a_repeated_feature_is_told_apart_by_its_epipolar_line():
    images, poses, points = wall(views=2)
    twins = points[:, 1].argmin(), points[:, 1].argmax()
    descriptors = images[0].features.descriptors.copy()
    descriptors[twins[0]] = descriptors[twins[1]]
    model = unplaced_model(
        [replace(i, features=replace(i.features, descriptors=descriptors)) for i in images]
    )
    for view, pose in enumerate(poses):
        model.place(view, 0, pose)
    every = np.arange(300)[:, None] + (0, 300)
    model.link(every[:40])
    assert np.array_equal(guided_links(model, [(1, 0)], MatchingSettings()), every)
