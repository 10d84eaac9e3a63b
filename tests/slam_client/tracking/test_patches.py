import cv2
import numpy as np

from slam_client.tracking.patches import Patches, find_patches
from slam_client.tracking.pyramids import Pyramids
from slam_core.geometry.rays import lift
from slam_lab.scenes.filming import room_visit


def test_patches_are_found_under_a_warp_and_another_exposure(film):
    image = cv2.cvtColor(film.image(room_visit().pose(0)), cv2.COLOR_BGR2GRAY)
    warp = cv2.getRotationMatrix2D((240, 180), 20, 1.1) + [[0, 0, 3.3], [0, 0, -1.7]]
    pyramids = Pyramids(480, 360, 2)
    pyramids.fill(0, image)
    pyramids.fill(
        1,
        cv2.convertScaleAbs(
            cv2.warpAffine(image, warp, (480, 360), flags=cv2.INTER_CUBIC), alpha=0.6, beta=30
        ),
    )
    corners = cv2.goodFeaturesToTrack(image[100:260, 140:340], 30, 0.1, 10).reshape(-1, 2).astype(float) + (
        140,
        100,
    )
    truth = lift(corners) @ warp.T
    inverse = np.tile(np.linalg.inv(warp[:, :2]), (len(corners), 1, 1))
    found = find_patches(
        pyramids, Patches(np.zeros(len(corners), int), corners, inverse), 1, truth + 2.5, range(2)
    )
    assert np.median(np.linalg.norm(found.pixels - truth, axis=1)) < 0.1
