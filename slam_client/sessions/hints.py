"""Telling the user why there is no map, and what to do about it."""

import cv2

from slam_client.tracking.corners import sharpness
from slam_core.arrays import Image

TOO_LITTLE_PARALLAX = "too little parallax: move the camera sideways"
TOO_LITTLE_TEXTURE = "too little texture: uncover the lens, add light, or aim at something with detail"
BLUR = "blur: move the camera more slowly"
LOST_SIGHT = "the view changed too fast: go back to where tracking was good"
SCALE_LOST = "the scale was lost, so distances from here on may be wrong: go back to a place seen before"
NO_USABLE_ANSWER = "the server's answers are late, or contradict the tracker: aim at what the map shows"

_MIN_CONTRAST = 2.0
_MIN_SHARPNESS = 0.45
FEW_TRACKS = 60


def picture_fault(image: Image) -> str | None:
    small = cv2.pyrDown(cv2.pyrDown(image))
    if cv2.norm(small, cv2.blur(small, (15, 15)), cv2.NORM_L1) / small.size < _MIN_CONTRAST:
        return TOO_LITTLE_TEXTURE
    return BLUR if sharpness(image) < _MIN_SHARPNESS else None
