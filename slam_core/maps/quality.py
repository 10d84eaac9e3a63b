"""What the builder found out about a map, as its manifest records it."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

FindingKind = Literal["jump", "scale break", "few points", "look-alike", "misplaced"]

_GOOD_MISSING_SHARE = 0.1  # A map that leaves out more of its views is called partial.
_ADVICE = 3  # The most things that a user is advised to do.


class Record(BaseModel):
    """The base of the manifest's parts. Unknown keys are ignored."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Stretch(Record):
    """Consecutive views of one recording."""

    recording: str
    first: str
    last: str
    views: int
    seconds: tuple[float, float] | None = None
    """Since the recording's first frame, if it is a video."""

    def in_words(self) -> str:
        names = self.first if self.views == 1 else f"{self.first} to {self.last}"
        if self.seconds:
            start_s, end_s = self.seconds
            times = f"{start_s:.1f} s" if self.views == 1 else f"{start_s:.1f} to {end_s:.1f} s"
            names = f"{times} ({names})"
        return f"{names} of {self.recording}" if self.recording else names


class Part(Record):
    """Views that are rigidly tied to each other, scale included."""

    views: int
    stretches: list[Stretch]


class LeftOut(Stretch):
    """Views that are not in the map."""

    reason: str
    remedy: str
    part: int | None = None
    """If it belongs to a part of its own, the number under which `--all-parts` writes that."""


class Finding(Stretch):
    """A stretch of views in which the builder's self-check found a fault or a weakness."""

    kind: FindingKind
    removed: bool = False
    resembles: str | None = None
    """For a loop that could not be settled, the view at its other end."""

    def in_words(self) -> str:
        if self.resembles:
            return (
                f"{super().in_words()} matches {self.resembles} strongly, and the path between them does not "
                "close: either two places look alike, or one place is in the map twice"
            )
        what = {
            "jump": "the path jumps",
            "scale break": "depths and pace change abruptly, as if the scale broke,",
            "few points": "views rest on few points",
            "look-alike": "a frame localizes in another place, a look-alike or a loop left open,",
            "misplaced": "a frame localizes far from its neighbours",
        }
        return f"{what[self.kind]} at {super().in_words()}" + (
            ", and those views were removed" if self.removed else ""
        )


class SelfCheck(Record):
    held_out: int = 0
    """Frames that are not among the map's views, and were localized in it."""
    localized: int = 0
    agreeing: int = 0
    """Those whose pose lies between those of the views before and after them."""
    loops_closed: int = 0
    look_alikes_rejected: int = 0
    """Both count pairs of views."""
    findings: list[Finding] = []

    @property
    def faults(self) -> list[Finding]:
        """The findings that may mean a wrong map, and not just a sparse one."""
        return [finding for finding in self.findings if finding.kind != "few points"]

    def in_words(self) -> str:
        frames = f"{self.localized} of {self.held_out} unused frames localize, "
        frames += f"{self.agreeing} between their neighbours"
        found = f"{len(self.faults)} to look at" if self.faults else "no jump or break in scale"
        return f"{frames if self.held_out else 'no unused frames to localize'}; {found}"


class Quality(Record):
    """The map's parts, what was left out of it, and the builder's check of its result."""

    parts: list[Part]
    left_out: list[LeftOut] = []
    self_check: SelfCheck = SelfCheck()

    @property
    def verdict(self) -> str:
        """One sentence on whether the map can be used. It starts with "good", "partial" or "doubtful"."""
        kept = sum(part.views for part in self.parts)
        missing = sum(stretch.views for stretch in self.left_out)
        holds = f"it holds {kept} of {kept + missing} views" if missing else f"it holds all {kept} views"
        if faults := self.self_check.faults:
            places = "one place" if len(faults) == 1 else f"{len(faults)} places"
            return f"doubtful: the self-check found a fault in {places}, and {holds}"
        grade = "partial" if missing > _GOOD_MISSING_SHARE * (kept + missing) else "good"
        return f"{grade}: {holds}, and the self-check found no fault"

    @property
    def advice(self) -> list[str]:
        """The few things most worth doing: first the faults, and then the longest missing stretches."""
        faults = [f"look at the report, since {fault.in_words()}" for fault in self.self_check.faults]
        longest = sorted(self.left_out, key=lambda stretch: -stretch.views)
        gaps = [f"to join {stretch.in_words()}, {stretch.remedy}" for stretch in longest]
        return [*faults[: _ADVICE - bool(gaps)], *gaps][:_ADVICE]

    def in_words(self, whole: bool = False) -> dict[str, str]:
        """Lines for a terminal: the parts and the check. With `whole`, also each finding and each gap."""
        lines = {"parts": str(len(self.parts)), "self-check": self.self_check.in_words()}
        if not whole:
            return lines
        for number, part in enumerate(self.parts if len(self.parts) > 1 else [], start=1):
            lines[f"part {number}"] = f"{part.views} views: {'; '.join(s.in_words() for s in part.stretches)}"
        lines |= {f"finding {n}": fault.in_words() for n, fault in enumerate(self.self_check.faults, start=1)}
        for number, stretch in enumerate(self.left_out, start=1):
            lines[f"left out {number}"] = (
                f"{stretch.in_words()}: {stretch.reason}. To join it, {stretch.remedy}"
            )
        return lines | {"verdict": self.verdict}
