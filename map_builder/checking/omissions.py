"""Why views are not in a map, and what to film so that they will be."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from map_builder.checking.stretches import Timeline
from slam_core.maps.quality import LeftOut

NO_OVERLAP = "no view of it overlaps the map clearly enough to rule out a look-alike"
NOT_RIGID = "it shares too little depth with the map to take its scale, as when the camera only turns"
UNPLACED = "too few of its points could be triangulated: it is blurred, blank or seen from one spot"
IN_OTHER_MAP = "it is in another part, which is not rigidly tied to this one"
MISPLACED = "the check found it misplaced"


@dataclass(frozen=True)
class Omission:
    reason: str
    part: int | None = None
    """The N of `MAP.partN`, which `--all-parts` writes these views to."""


def describe_omissions(
    timelines: Sequence[Timeline], kept: Collection[str], omissions: Mapping[str, Omission]
) -> list[LeftOut]:
    """Every run of views that are left out for one reason, in the order of the recordings."""
    left_out = []
    for timeline in timelines:
        why = {name: omissions.get(name, Omission(UNPLACED)) for name in timeline.names if name not in kept}
        runs = [
            (run, omission)
            for omission in set(why.values())
            for run in timeline.runs({name for name in why if why[name] == omission})
        ]
        for (first, last), omission in sorted(runs, key=lambda entry: entry[0]):
            remedy = _remedy(timeline, first, last, kept)
            stretch = timeline.stretch(first, last).model_dump()
            left_out.append(LeftOut(**stretch, reason=omission.reason, remedy=remedy, part=omission.part))
    return left_out


def _remedy(timeline: Timeline, first: int, last: int, kept: Collection[str]) -> str:
    """Say what to film to connect a stretch: from the map's nearest view to the stretch's nearer end."""

    def where(row: int) -> str:
        start_s = timeline.start_s
        return timeline.names[row] if start_s is None else f"{timeline.times_s[row] - start_s:.1f} s"

    in_map = [row for row, name in enumerate(timeline.names) if name in kept]
    nearest = min(in_map, key=lambda row: max(first - row, row - last), default=None)
    start = "a place that the map has" if nearest is None else f"the place at {where(nearest)}"
    end = where(last if nearest is not None and nearest > last else first)
    return f"film slowly from {start} to the place at {end}, stepping sideways in turns, and add that take"
