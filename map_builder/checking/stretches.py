"""Naming views as their user knows them: by recording, and by time or file name."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import PurePath

from map_builder.views.capture import Capture
from slam_core.maps.quality import Stretch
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
        names, times_s = [image.name for image in capture.images], [image.time_s for image in capture.images]
        return Timeline(
            PurePath(capture.name).name, names, times_s, capture.start_s if capture.is_video else None
        )

    @staticmethod
    def of_stored(views: Sequence[View]) -> list[Timeline]:
        """A map's views carry no recording, so another is taken to start wherever time runs backwards."""
        starts = [0, *(row for row in range(1, len(views)) if views[row].time_s <= views[row - 1].time_s)]
        runs = (views[first:last] for first, last in zip(starts, [*starts[1:], len(views)], strict=True))
        return [Timeline("", [v.name for v in run], [v.time_s for v in run], run[0].time_s) for run in runs]

    def stretch(self, first: int, last: int) -> Stretch:
        start_s, seconds = self.start_s, None
        if start_s is not None:
            seconds = round(self.times_s[first] - start_s, 3), round(self.times_s[last] - start_s, 3)
        return Stretch(
            recording=self.recording,
            first=self.names[first],
            last=self.names[last],
            views=last - first + 1,
            seconds=seconds,
        )

    def runs(self, names: Collection[str]) -> list[tuple[int, int]]:
        """The first and last row of each run of views that are among `names`."""
        groups = groupby(range(len(self.names)), lambda row: self.names[row] in names)
        return [(rows[0], rows[-1]) for rows in (list(group) for chosen, group in groups if chosen)]


def stretches_of(timelines: Sequence[Timeline], names: Collection[str]) -> list[Stretch]:
    return [timeline.stretch(*run) for timeline in timelines for run in timeline.runs(names)]
