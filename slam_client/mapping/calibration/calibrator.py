"""When the mapper calibrates the rolling shutter, the lens and the focal length.

A map absorbs part of a wrong calibration, so each calibration is followed by a bundle adjustment of the
whole map. That is expensive, so calibrations thin out as the map grows, unless a keyframe needs one.
A given focal length is tested throughout, and once the images contradict it, it counts as a guess.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from slam_client.mapping.calibration.focal_evidence import FocalEvidence, FocalMeasurement, FocalTestSettings
from slam_client.mapping.calibration.self_calibration import LensProblem, refine_optics
from slam_client.mapping.local_map import LocalMap
from slam_client.mapping.settings import MappingSettings
from slam_core.arrays import Ints

GUESSED_FOCAL_SIGMA = 0.25
"""The relative sigma of a focal length that was guessed from the image's size."""
_FOCAL_ROUNDS = 3  # Each takes up the observations that fit only under the last one's lens.


@dataclass(frozen=True)
class FocalFinding:
    """A focal length that the images have overruled: the given one, or that of a lens used earlier."""

    assumed_px: float
    found_px: float
    is_new_lens: bool

    def text(self, source_scale: float) -> str:
        """The warning, for a user whose images are `source_scale` times as large as the tracked ones."""
        assumed, found = (
            f"{source_scale * focal_px:.0f} px" for focal_px in (self.assumed_px, self.found_px)
        )
        if self.is_new_lens:
            return (
                f"the focal length changed from {assumed} to {found}, which may break the scale: do not zoom"
            )
        return (
            f"the calibration's focal length is {assumed}, but the images show {found}, which is used instead"
        )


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
        self._test = FocalTestSettings()
        self._focal_sigma = focal_sigma
        self._adjust = adjust
        self._optics_due_at = settings.first_calibration_keyframes
        self._focal_due_at = settings.first_focal_keyframes
        self._evidence = FocalEvidence(self._test)
        self._measured_at = -1
        """The newest keyframe at the last measurement of the focal length."""
        self._unreported_px = None if self._is_focal_guessed else local_map.given.focal_px
        """The focal length that the user believes in, until told otherwise."""

    def update(self, siblings: Ints) -> None:
        """Run the calibrations that are due, now that the newest local map has these keyframes."""
        keyframe_ids = self._of_this_lens(siblings)
        count = len(keyframe_ids)
        skew_px = self._map.optics.skew_sigma_px(self._map.seen_by(self._map.newest).flows)
        if are_optics_due(count, self._optics_due_at, skew_px, self._settings):
            self._calibrate_optics(keyframe_ids[-self._settings.live_global_keyframes :])
        is_vague = self._evidence.sigma > self._test.vague_sigma
        is_due = self._focal_due_at <= count or (is_vague and self._is_measurement_due(keyframe_ids))
        if self._is_focal_guessed and is_due and count <= self._settings.live_focal_keyframes:
            self._calibrate_focal(keyframe_ids)
        elif self._focal_sigma and self._is_measurement_due(keyframe_ids):
            self._test_focal(keyframe_ids)

    def _calibrate_focal(self, siblings: Ints) -> None:
        """If the focal length counts as a guess, solve for it together with the keyframes and the points."""
        keyframe_ids = self._of_this_lens(siblings)
        self._focal_due_at = math.ceil(self._settings.focal_growth * len(keyframe_ids))
        for _ in range(_FOCAL_ROUNDS if self._is_focal_guessed else 0):
            if (problem := LensProblem.of(self._map, keyframe_ids, self._focal_sigma)) is None:
                return
            step, sigma = problem.focal_step()
            self._evidence = FocalEvidence(self._test)
            self._add_measurement(keyframe_ids, step, sigma)
            is_vague = sigma > max(self._settings.max_focal_sigma, abs(step) / 2)
            if is_vague or abs(step) < self._settings.settled_focal_ratio:
                return
            problem.solve()
            self._adjust(keyframe_ids[-self._test.window_keyframes :], self._settings.local_iterations, 0)

    def finish(self, siblings: Ints) -> None:
        """Test the focal length on the last keyframes too, and solve for it once more."""
        keyframe_ids = self._of_this_lens(siblings)
        if self._focal_sigma and len(keyframe_ids) and keyframe_ids[-1] > self._measured_at:
            self._test_focal(keyframe_ids)
        self._calibrate_focal(siblings)

    def take_finding(self, is_final: bool) -> FocalFinding | None:
        """What the user should be told, once: when the estimate has settled, or at the end."""
        assumed_px = self._unreported_px
        if assumed_px is None or not self._is_focal_guessed or not self._evidence.contradicts(assumed_px):
            return None
        if self._evidence.sigma > self._test.vague_sigma and not is_final:
            return None
        self._unreported_px = None
        return FocalFinding(assumed_px, self._map.focal_px, is_new_lens=self._map.lens_since > 0)

    @property
    def _is_focal_guessed(self) -> bool:
        return self._focal_sigma >= GUESSED_FOCAL_SIGMA

    def _of_this_lens(self, keyframe_ids: Ints) -> Ints:
        return keyframe_ids[keyframe_ids >= self._map.lens_since]

    def _calibrate_optics(self, window: Ints) -> None:
        """A pinhole camera's nominal focal length is refined too. A measured lens's is only tested."""
        is_nominal = self._map.given.is_pinhole and not self._is_focal_guessed
        optics = refine_optics(self._map, window, self._focal_sigma if is_nominal else 0.0, self._settings)
        if is_nominal and self._evidence.contradicts(
            optics.camera.focal_px
        ):  # As when the window has a zoom.
            optics = refine_optics(self._map, window, 0.0, self._settings)
        if math.dist(self._map.optics.readout_s, optics.readout_s) < self._settings.settled_readout_s:
            self._optics_due_at = int(self._settings.calibration_growth * len(window))
        else:  # The map had absorbed part of the error, so a large step falls short.
            self._optics_due_at = len(window) + 2
        self._map.set_optics(optics)
        self._adjust(window, self._settings.global_iterations, self._settings.local_anchors)

    def _is_measurement_due(self, keyframe_ids: Ints) -> bool:
        """Not before the shutter's first calibrations, whose error would pass for the focal length's."""
        unmeasured = keyframe_ids[keyframe_ids > self._measured_at]
        window = self._test.window_keyframes
        if 2 * len(keyframe_ids) < window or len(unmeasured) == 0:
            return False
        if self._evidence.sigma < self._test.vague_sigma:
            return len(unmeasured) >= window
        first, last = (self._map.keyframes.pose(number) for number in unmeasured[[0, -1]])
        return 2 * len(unmeasured) >= window or (first.inverse() @ last).angle_deg > self._test.turn_deg

    def _test_focal(self, keyframe_ids: Ints) -> None:
        """Measure the focal length on the latest keyframes. Solve for it if the evidence is against it."""
        window = keyframe_ids[-self._test.window_keyframes :]
        self._measured_at = int(window[-1])
        if (problem := LensProblem.of(self._map, window, GUESSED_FOCAL_SIGMA)) is None:
            return
        self._add_measurement(window, *problem.focal_step())
        if (first := self._evidence.change()) is not None:
            self._map.lens_since = self._first_of_new_lens(keyframe_ids, first)
            self._unreported_px = self._unreported_px or self._map.focal_px
        elif not self._evidence.contradicts(self._map.focal_px):
            return
        self._focal_sigma = GUESSED_FOCAL_SIGMA
        self._calibrate_focal(keyframe_ids)

    def _first_of_new_lens(self, keyframe_ids: Ints, roughly: int) -> int:
        """Where the lens changed: at a restart if there was one near that keyframe, and else in a zoom."""
        window = self._test.window_keyframes
        if keyframe_ids[0] > self._map.lens_since and roughly <= keyframe_ids[:window][-1]:
            return int(keyframe_ids[0])
        problem = LensProblem.of(self._map, keyframe_ids[keyframe_ids >= roughly - window], 0.0)
        return max(problem.first_after_zoom(), self._map.lens_since + 1) if problem else roughly

    def _add_measurement(self, keyframe_ids: Ints, step: float, sigma: float) -> None:
        self._measured_at = int(keyframe_ids[-1])
        log_focal = math.log(self._map.focal_px) + step
        self._evidence.add(FocalMeasurement(int(keyframe_ids[0]), self._measured_at, log_focal, sigma))


def are_optics_due(keyframes: int, due_at: int, skew_sigma_px: float, settings: MappingSettings) -> bool:
    """Whether to calibrate the shutter and the lens in a map of this many keyframes.

    A steady turn hardly shows the readout time, and the next change of speed would then be mapped as
    parallax, which can mirror the path. So an uncertain readout is refined at every fast keyframe.
    """
    is_young = settings.first_calibration_keyframes <= keyframes <= settings.live_global_keyframes
    is_scheduled = due_at <= min(keyframes, settings.live_global_keyframes)
    return is_scheduled or (is_young and skew_sigma_px > settings.max_skew_sigma_px)
