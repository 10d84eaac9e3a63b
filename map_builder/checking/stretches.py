"""Naming views as their user knows them: by recording, and by time or file name."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from map_builder.views.capture import Capture
from slam_core.arrays import Mask
from slam_core.maps.quality import Finding, FindingKind, Part, Stretch
from slam_core.maps.reconstruction import View


@dataclass(frozen=True)
class Timeline:
    """One recording's views, in order."""

    recording: str
    names: list[str]
    times_s: list[float]
    start_s: float | None
    """The time of the first frame, if it is a video."""

    @staticmethod
    def of(capture: Capture) -> Timeline:
        names = [image.name for image in capture.images]
        times_s = [image.time_s for image in capture.images]
        start_s = capture.start_s if capture.is_video else None
        return Timeline(PurePath(capture.name).name, names, times_s, start_s)

    @staticmethod
    def of_stored(views: Sequence[View]) -> list[Timeline]:
        """Stored views do not name their recording, so a new one starts wherever time runs backwards."""
        starts = [0, *(row for row in range(1, len(views)) if views[row].time_s <= views[row - 1].time_s)]
        runs = (views[first:last] for first, last in zip(starts, [*starts[1:], len(views)], strict=True))
        return [Timeline("", [v.name for v in run], [v.time_s for v in run], run[0].time_s) for run in runs]

    def stretch(self, first: int, last: int) -> Stretch:
        """The views from row `first` to row `last`, both included."""
        seconds = None
        if (start_s := self.start_s) is not None:
            seconds = round(self.times_s[first] - start_s, 3), round(self.times_s[last] - start_s, 3)
        return Stretch(
            recording=self.recording,
            first=self.names[first],
            last=self.names[last],
            views=last - first + 1,
            seconds=seconds,
        )

    def finding(self, first: int, last: int, kind: FindingKind, removed: bool = False) -> Finding:
        return Finding(**self.stretch(first, last).model_dump(), kind=kind, removed=removed)

    def runs(self, names: Collection[str]) -> list[tuple[int, int]]:
        """The first and last row of each run of views that are among `names`."""
        return runs_of(np.array([name in names for name in self.names], bool))


def runs_of(flags: Mask) -> list[tuple[int, int]]:
    """The first and last index of each run of true flags."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return [(first, end - 1) for first, end in edges.tolist()]


def part_of(timelines: Sequence[Timeline], names: Collection[str]) -> Part:
    """The manifest's record of the part that has these views."""
    stretches = [timeline.stretch(*run) for timeline in timelines for run in timeline.runs(names)]
    return Part(views=len(names), stretches=stretches)
