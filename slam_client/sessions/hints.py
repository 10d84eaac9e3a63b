"""Tells the user why a frame's state is no better, and what to do about it."""

import cv2

from slam_client.engines.interface import Placement
from slam_client.sessions.settings import SessionSettings
from slam_client.tracking.corners import sharpness
from slam_core.arrays import Image

TOO_LITTLE_PARALLAX = "too little parallax: move the camera sideways"
TOO_LITTLE_TEXTURE = "too little texture: uncover the lens, add light, or aim at something with detail"
BLUR = "blur: move the camera more slowly"
LOST_SIGHT = "the view changed too fast: go back to where tracking was good"
SCALE_LOST = "the scale was lost, so distances from here on may be wrong: go back to a place seen before"
NO_USABLE_ANSWER = "the server's answers are late, or contradict the tracker: aim at what the map shows"


class Hints:
    def __init__(self, warnings: list[str], settings: SessionSettings) -> None:
        """A lost scale, and each long stretch without a fix, also add one entry to `warnings`."""
        self.reason = ""
        """Why the latest keyframe has no fix, according to the server or the engine."""
        self._warnings = warnings
        self._settings = settings
        self._is_long_without_fix = False

    def when_lost(self, image: Image) -> str:
        return self._image_fault(image) or LOST_SIGHT

    def when_tracked(
        self, placed: Placement, image: Image, initializing: bool, since_anchor_s: float | None = None
    ) -> str:
        if hint := self._long_without_fix(since_anchor_s or 0.0):
            return hint
        if placed.uncertainty and placed.uncertainty.scale_lost:
            if SCALE_LOST not in self._warnings:
                self._warnings.append(SCALE_LOST)
            return SCALE_LOST
        if 0 < placed.inliers < self._settings.few_tracks:
            return self._image_fault(image) or TOO_LITTLE_TEXTURE
        if initializing:
            return self._image_fault(image) or self.reason or TOO_LITTLE_PARALLAX
        return self.reason

    def _long_without_fix(self, since_anchor_s: float) -> str:
        limit_s = self._settings.long_without_fix_s
        reason = self.reason or NO_USABLE_ANSWER
        if since_anchor_s > limit_s and not self._is_long_without_fix:
            self._warnings.append(f"no fix for over {limit_s:.0f} s, so the pose may drift: {reason}")
        self._is_long_without_fix = since_anchor_s > limit_s
        return f"no fix for {since_anchor_s:.0f} s: {reason}" if self._is_long_without_fix else ""

    def _image_fault(self, image: Image) -> str | None:
        small = cv2.pyrDown(cv2.pyrDown(image))
        contrast = cv2.norm(small, cv2.blur(small, (15, 15)), cv2.NORM_L1) / small.size
        if contrast < self._settings.min_contrast_grey_levels:
            return TOO_LITTLE_TEXTURE
        return BLUR if sharpness(image) < self._settings.min_sharpness else None
