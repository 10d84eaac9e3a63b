"""When the mapper calibrates the rolling shutter, the lens and an unknown focal length.

A map absorbs part of a wrong calibration, so each calibration is followed by a bundle adjustment of the
whole map. That is expensive, so calibrations thin out as the map grows, unless a keyframe needs one.
"""

import math
from collections.abc import Callable

from slam_client.mapping.local_map import LocalMap
from slam_client.mapping.optimization.self_calibration import refine_optics
from slam_client.mapping.optimization.structure import Structure
from slam_client.mapping.settings import MappingSettings
from slam_client.optics import Optics
from slam_core.arrays import Ints

GUESSED_FOCAL_SIGMA = 0.25
"""The relative sigma of a focal length that was guessed from the image's size."""
_FOCAL_ROUNDS = 3  # One step is bounded, so a bad guess takes several.


class Calibrator:
    def __init__(
        self,
        local_map: LocalMap,
        settings: MappingSettings,
        focal_sigma: float,
        adjust: Callable[[Ints, int, int], None],
    ) -> None:
        """`adjust` bundle-adjusts keyframes, given the iterations and the anchors to use for each."""
        self._map = local_map
        self._settings = settings
        self._focal_sigma = focal_sigma
        self._adjust = adjust
        self._is_focal_guessed = focal_sigma >= GUESSED_FOCAL_SIGMA
        self._optics_due_at = settings.first_calibration_keyframes
        self._focal_due_at = settings.first_focal_keyframes

    def update(self, keyframe_ids: Ints) -> None:
        """Run the calibrations that are due, now that the newest local map has these keyframes."""
        count = len(keyframe_ids)
        skew_px = self._map.optics.skew_sigma_px(self._map.seen_by(self._map.newest).flows)
        if are_optics_due(count, self._optics_due_at, skew_px, self._settings):
            self._calibrate_optics(keyframe_ids[-self._settings.live_global_keyframes :])
        if self._is_focal_guessed and self._focal_due_at <= count <= self._settings.live_focal_keyframes:
            self._focal_due_at = math.ceil(self._settings.focal_growth * count)
            self.calibrate_focal(keyframe_ids)

    def calibrate_focal(self, keyframe_ids: Ints) -> None:
        """If the focal length was a guess, refine it and adjust the keyframes in turn until it settles."""
        for _ in range(_FOCAL_ROUNDS if self._is_focal_guessed else 0):
            optics = self._refined(keyframe_ids, self._focal_sigma)
            if abs(optics.camera.focal_px / self._map.focal_px - 1) < self._settings.settled_focal_ratio:
                return
            self._map.set_optics(optics)
            self._adjust(keyframe_ids, self._settings.global_iterations, 0)

    def _calibrate_optics(self, window: Ints) -> None:
        optics = self._refined(window, 0.0 if self._is_focal_guessed else self._focal_sigma)
        if math.dist(self._map.optics.readout_s, optics.readout_s) < self._settings.settled_readout_s:
            self._optics_due_at = int(self._settings.calibration_growth * len(window))
        else:  # The map had absorbed part of the error, so a large step falls short.
            self._optics_due_at = len(window) + 2
        self._map.set_optics(optics)
        self._adjust(window, self._settings.global_iterations, self._settings.local_anchors)

    def _refined(self, keyframe_ids: Ints, focal_sigma: float) -> Optics:
        structure = Structure.seen_by(self._map, keyframe_ids)
        return refine_optics(structure, self._map.optics, self._map.given, focal_sigma)


def are_optics_due(keyframes: int, due_at: int, skew_sigma_px: float, settings: MappingSettings) -> bool:
    """Whether to calibrate the shutter and the lens in a map of this many keyframes.

    A steady turn hardly shows the readout time, and the next change of speed would then be mapped as
    parallax, which can mirror the path. So an uncertain readout is refined at every fast keyframe.
    """
    is_young = settings.first_calibration_keyframes <= keyframes <= settings.live_global_keyframes
    is_scheduled = due_at <= min(keyframes, settings.live_global_keyframes)
    return is_scheduled or (is_young and skew_sigma_px > settings.max_skew_sigma_px)
