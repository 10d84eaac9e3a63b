"""Localizing frames that the map was not built from, and comparing them with their neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from loc_server.search.locator import Locator
from map_builder.checking.path import view_depths
from map_builder.checking.settings import CheckSettings
from map_builder.checking.stretches import Timeline
from map_builder.views.capture import Capture
from slam_core.maps.quality import Finding
from slam_core.maps.reconstruction import Reconstruction, View
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import THREADS
from slam_core.wire.messages import Fix
from slam_io.recordings.recording import Frame

Outcome = Literal["agrees", "not localized", "look-alike", "misplaced"]


@dataclass(frozen=True)
class HeldOutResult:
    outcome: Outcome
    timeline: Timeline
    before: int
    """The timeline's row of the last view before the frame."""

    @property
    def neighbours(self) -> list[str]:
        return self.timeline.names[self.before : self.before + 2]

    def finding(self, removed: bool) -> Finding:
        """For a frame that disagrees. With `removed`, the views beside a misplaced one left the map."""
        if self.outcome == "misplaced":
            return self.timeline.finding(self.before, self.before + 1, "misplaced", removed)
        return self.timeline.finding(self.before, self.before + 1, "look-alike")


def localize_held_out(
    folder: Path,
    reconstruction: Reconstruction,
    captures: Sequence[Capture],
    settings: CheckSettings,
    progress: Progress,
) -> list[HeldOutResult]:
    """Localize, with no prior, each held-out frame whose neighbouring views are both in the map."""
    numbers = {view.name: number for number, view in enumerate(reconstruction.views)}
    jobs = []
    for capture in captures:
        timeline = Timeline.of(capture)
        for frame in capture.held_out:
            before = int(np.searchsorted(timeline.times_s, frame.time_s)) - 1
            neighbours = timeline.names[max(before, 0) : before + 2]
            if len(neighbours) == 2 and set(neighbours) <= numbers.keys():
                jobs.append((frame, timeline, before))
    if not jobs:
        return []
    locator = Locator(folder)
    depths = view_depths(reconstruction)

    def check(job: tuple[Frame, Timeline, int]) -> HeldOutResult:
        frame, timeline, before = job
        first, second = (numbers[name] for name in timeline.names[before : before + 2])
        neighbours = reconstruction.views[first], reconstruction.views[second]
        camera = neighbours[0].camera.resized(frame.camera.width, frame.camera.height)
        fix = locator.localize(frame.grey(), camera).fix
        depth = float(np.nan_to_num(np.fmax(depths[first], depths[second]), nan=np.nanmedian(depths)))
        outcome = compare_fix(fix, frame.time_s, *neighbours, depth, settings) if fix else "not localized"
        return HeldOutResult(outcome, timeline, before)

    return list(progress.over(THREADS.map(check, jobs), "Checking the map", len(jobs)))


def compare_fix(
    fix: Fix, time_s: float, before: View, after: View, depth: float, settings: CheckSettings
) -> Outcome:
    """Compare a frame's fix with the pose that is interpolated between the views before and after it."""
    start, end = before.world_from_camera, after.world_from_camera
    step = start.inverse() @ end
    expected = start.towards(end, (time_s - before.time_s) / (after.time_s - before.time_s))
    miss = expected.inverse() @ fix.world_from_camera
    allowed = (
        settings.tolerance_steps * np.linalg.norm(step.translation)
        + settings.tolerance_of_depth * depth
        + settings.tolerance_sigmas * fix.position_sigma
    )
    excess = float(np.linalg.norm(miss.translation) - allowed)
    if excess < 0 and miss.angle_deg < settings.tolerance_steps * step.angle_deg + settings.tolerance_deg:
        return "agrees"
    return "look-alike" if excess > settings.elsewhere_of_depth * depth else "misplaced"
