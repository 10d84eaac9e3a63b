"""GPS and compass logs beside a recording."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from slam_core.readers.attitude import read_attitude
from slam_core.readers.gps import read_gps
from slam_core.recordings.clock import log_lead_s
from slam_core.recordings.recording import Frame, Recording
from slam_core.runtime.progress import Progress


@dataclass(frozen=True)
class SensorLogs:
    gps: Path | None = None
    compass: Path | None = None
    declination_deg: float | None = None
    crs: str | None = None
    offset_s: float = 0.0
    """How much later than otherwise assumed the first frame falls in the logs."""

    def attach(self, recording: Recording, progress: Progress) -> Recording:
        """The same recording, whose frames now carry what the logs say of them."""
        gps = read_gps(self.gps, self.crs) if self.gps else None
        attitude = read_attitude(self.compass, self.declination_deg) if self.compass else None
        if not (log := gps or attitude):
            return recording
        if attitude and attitude.magnetic:
            progress.note(
                "the compass gives magnetic north: give --declination where it is over 10° from true north"
            )
        lead_s = log_lead_s(recording, log.times_s, str(self.gps or self.compass), progress) + self.offset_s
        compass_lead_s = lead_s
        if (
            gps
            and attitude
            and not (attitude.times_s[0] <= gps.times_s[-1] and gps.times_s[0] <= attitude.times_s[-1])
        ):
            compass_lead_s = (
                log_lead_s(recording, attitude.times_s, str(self.compass), progress) + self.offset_s
            )

        def frames() -> Iterator[Frame]:
            for frame in recording:
                fix = gps.at(frame.time_s + lead_s) if gps else frame.gps
                yield replace(
                    frame, gps=fix, attitude=attitude.at(frame.time_s + compass_lead_s) if attitude else None
                )

        return replace(recording, frames=frames, heights=gps.heights if gps else recording.heights)
