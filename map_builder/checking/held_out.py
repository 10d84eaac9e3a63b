"""Localizing frames that the map was not built from, and comparing them with their neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from loc_server.search.locator import Locator
from map_builder.checking.path import view_depths
from map_builder.checking.stretches import Timeline
from map_builder.views.capture import Capture
from slam_core.maps.quality import Finding
from slam_core.maps.reconstruction import Reconstruction, View
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import THREADS
from slam_core.wire.messages import Fix
from slam_io.recordings.recording import Frame

_STEPS, _OF_DEPTH, _SIGMAS, _TURN_DEG = 1.5, 0.1, 5.0, 8.0
"""How far a frame may lie from the line between its neighbours. A hand does not move in straight lines."""
_ELSEWHERE = 0.5  # Of the depth, beyond that tolerance.

Outcome = Literal["agrees", "not localized", "look-alike", "misplaced"]


@dataclass(frozen=True)
class HeldOutResult:
    outcome: Outcome
    timeline: Timeline
    before: int
    """The row of the view before the frame. The next is the one after."""

    @property
    def neighbours(self) -> list[str]:
        return self.timeline.names[self.before : self.before + 2]

    def finding(self, removed: bool) -> Finding:
        stretch = self.timeline.stretch(self.before, self.before + 1)
        return Finding(
            **stretch.model_dump(),
            kind="misplaced" if self.outcome == "misplaced" else "look-alike",
            removed=removed,
        )


def localize_held_out(
    folder: Path, reconstruction: Reconstruction, captures: Sequence[Capture], progress: Progress
) -> list[HeldOutResult]:
    """For each held-out frame that lies between two of the map's views. It is given no prior."""
    numbers, jobs = {view.name: number for number, view in enumerate(reconstruction.views)}, []
    for capture in captures:
        timeline = Timeline.of(capture)
        for frame in capture.held_out:
            before = int(np.searchsorted(timeline.times_s, frame.time_s)) - 1
            if (
                0 <= before < len(timeline.names) - 1
                and set(timeline.names[before : before + 2]) <= numbers.keys()
            ):
                jobs.append((frame, timeline, before))
    if not jobs:
        return []
    locator, depths = Locator(folder), view_depths(reconstruction)

    def check(job: tuple[Frame, Timeline, int]) -> HeldOutResult:
        frame, timeline, before = job
        first, second = (numbers[name] for name in timeline.names[before : before + 2])
        neighbours = reconstruction.views[first], reconstruction.views[second]
        fix = locator.localize(
            frame.grey(), neighbours[0].camera.resized(frame.camera.width, frame.camera.height)
        ).fix
        depth = float(np.nan_to_num(np.fmax(depths[first], depths[second]), nan=np.nanmedian(depths)))
        return HeldOutResult(
            _compare(fix, frame.time_s, *neighbours, depth) if fix else "not localized", timeline, before
        )

    return list(progress.over(THREADS.map(check, jobs), "Checking the map", len(jobs)))


def _compare(fix: Fix, time_s: float, before: View, after: View, depth: float) -> Outcome:
    start, end = before.world_from_camera, after.world_from_camera
    step = start.inverse() @ end
    miss = (
        start.towards(end, (time_s - before.time_s) / (after.time_s - before.time_s)).inverse()
        @ fix.world_from_camera
    )
    allowed = _STEPS * np.linalg.norm(step.translation) + _OF_DEPTH * depth + _SIGMAS * fix.position_sigma
    excess = float(np.linalg.norm(miss.translation) - allowed)
    if excess < 0 and miss.angle_deg < _STEPS * step.angle_deg + _TURN_DEG:
        return "agrees"
    return "look-alike" if excess > _ELSEWHERE * depth else "misplaced"
