"""Running the tracker and the mapper in lockstep over a rendered walk."""

import cv2
import numpy as np

from slam_client.mapping.mapper import Mapper
from slam_client.settings import ClientSettings
from slam_client.tracking.tracker import Tracker
from slam_core.estimation.alignment import align
from slam_core.geometry.transforms import Similarity, rotation_exp
from tests.support import CAMERA

SETTINGS = ClientSettings(pace="lockstep", features=250, max_keyframes=55)
DRIFT = Similarity(1.08, rotation_exp(np.array([0, 0.05, 0.02])), np.array([0.05, 0, 0.03]))


def mapped(images, path, meddle=lambda mapper, keyframe: None):
    tracker = Tracker(CAMERA, SETTINGS)
    mapper = Mapper(CAMERA, SETTINGS)
    truth = {}
    for row, time_s in enumerate(path.times_s):
        if keyframe := tracker.track(cv2.cvtColor(images(row), cv2.COLOR_BGR2GRAY), time_s).keyframe:
            mapper.insert(keyframe)
            meddle(mapper, keyframe)
            tracker.map.adopt(mapper.snapshot())
            truth[keyframe.id] = path.pose(row)
    return mapper, truth


def fitted(mapper, truth):
    centres = np.array([truth[number].translation for number in mapper.map.keyframes.ids])
    world_from_local = align(mapper.map.keyframes.centres, centres)
    return world_from_local, np.abs(world_from_local.apply(mapper.map.keyframes.centres) - centres).max()
