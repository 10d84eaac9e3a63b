"""Quick tests of a camera's motion against two of its pictures."""

import cv2
import numpy as np

from slam_core.arrays import Floats, Image, Mask, unit
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid

_MIN_MATCHES = 40
_THRESHOLD_PX = 1.0  # Of a match's distance from its epipolar line, and of the motion that counts as one.
_MIN_MOVING_SHARE = 0.9  # Of the matches. With fewer, the camera stands and something in front of it moves.
_MIN_RIGID_SHARE = 0.6  # Of the matches, that one fundamental matrix must explain.
_MAX_STRAIGHT_SHARE = 0.85  # Of those, that a pure translation may explain. A straight drive has over 0.95.
_HYPOTHESES = 200  # RANSAC's samples for the epipole.


def has_turned(first: Image, second: Image, camera: Camera, ignored: Mask) -> bool:
    """True if the whole scene moves rigidly, and in a way that no translation alone explains."""
    if (rays := matched_rays(first, second, camera, ignored)) is None:
        return False
    before, after = rays
    threshold = _THRESHOLD_PX / camera.focal_px
    if (np.linalg.norm(after - before, axis=1) > threshold).mean() < _MIN_MOVING_SHARE:
        return False
    inliers = cv2.findFundamentalMat(before / threshold, after / threshold, cv2.FM_RANSAC, 1.0, 0.99)[1]
    if inliers is None or (rigid := inliers.ravel() > 0).mean() < _MIN_RIGID_SHARE:
        return False
    return share_explained(before[rigid], after[rigid], Rigid(), threshold) < _MAX_STRAIGHT_SHARE


def matched_rays(
    first: Image, second: Image, camera: Camera, ignored: Mask | None = None
) -> tuple[Floats, Floats] | None:
    """The normalized coordinates of ORB matches, refined by optical flow. None if there are under 40."""
    orb = cv2.ORB.create(800)
    usable = None if ignored is None else (~ignored).astype(np.uint8)
    (own, descriptors), (other, others) = (orb.detectAndCompute(image, usable) for image in (first, second))
    pairs = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(descriptors, others, 2) if own and len(other) > 1 else []
    matches = [best for best, runner_up in pairs if best.distance < 0.75 * runner_up.distance]
    if len(matches) < _MIN_MATCHES:
        return None
    before: Floats = np.array([own[match.queryIdx].pt for match in matches], np.float32)
    after: Floats = np.array([other[match.trainIdx].pt for match in matches], np.float32)
    after = cv2.calcOpticalFlowPyrLK(
        first, second, before, after, winSize=(11, 11), maxLevel=0, flags=cv2.OPTFLOW_USE_INITIAL_FLOW
    )[0]
    return camera.rays(before.astype(float)), camera.rays(after.astype(float))


def share_explained(before: Floats, after: Floats, first_from_second: Rigid, threshold: float) -> float:
    """The share of matched rays that lie on their epipolar lines under a motion.

    Once the rotation is taken out, every match's line passes through one point, the epipole. If the
    translation is zero, the best epipole is found by RANSAC from pairs of matches.
    """
    before = lift(before)
    after = lift(after) @ first_from_second.rotation.T
    if first_from_second.translation.any():
        epipoles = first_from_second.translation[None]
    else:
        pairs = np.random.default_rng(0).integers(len(before), size=(2, _HYPOTHESES))
        epipoles = np.cross(*np.cross(before, after)[pairs])
    lines = np.cross(unit(epipoles)[:, None], after)
    misses = np.abs((lines * before).sum(axis=2))
    return float((misses < threshold * np.linalg.norm(lines[..., :2], axis=2)).mean(axis=1).max())
