"""Attaching GPS and compass logs to a recording's frames."""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from slam_core.earth.geodesy import GpsFix
from slam_core.earth.geomagnetism import declination_deg, is_unix_time
from slam_core.errors import InputError
from slam_core.runtime.progress import Progress
from slam_io.logs.attitude import AttitudeLog, read_attitude
from slam_io.logs.gps import GpsTrack, LoggedFix, read_gps
from slam_io.logs.sensor_logger import SensorLogger
from slam_io.recordings.clock import log_lead_s
from slam_io.recordings.recording import Frame, Recording

_FRAMES_SEARCHED_FOR_A_FIX = 30  # For the place whose magnetic declination is used.


@dataclass(frozen=True)
class SensorLogs:
    """The logs that the user gave, and how to read them."""

    gps: Path | None = None
    compass: Path | None = None
    declination_deg: float | None = None
    crs: str | None = None
    offset_s: float = 0.0
    """The user's correction: the first frame is put this much later in the logs."""
    assume_true_north: bool = False
    """Whether headings that name no north count as true. If not, they need a declination."""

    def attach(self, recording: Recording, progress: Progress) -> Recording:
        """The same recording, whose frames now carry what the logs say of them."""
        gps = read_gps(self.gps, self.crs, progress) if self.gps else None
        attitude = None
        if self.compass:
            attitude = read_attitude(self.compass, self.declination_deg, self.assume_true_north, progress)
        if not (log := gps or attitude):
            return recording
        lead_of = partial(log_lead_s, recording, offset_s=self.offset_s, progress=progress)
        lead_s = compass_lead_s = lead_of(log.times_s, str(self.gps or self.compass))
        if attitude and (attitude.times_s[0] > log.times_s[-1] or attitude.times_s[-1] < log.times_s[0]):
            compass_lead_s = lead_of(attitude.times_s, str(self.compass))  # The two logs have other clocks.
        if attitude and attitude.magnetic:
            attitude = to_true_north(attitude, self._place(recording, gps), recording, progress)

        def with_logs(frame: Frame) -> Frame:
            if gps:
                frame = replace(frame, gps=_logged_fix(gps, frame.time_s + lead_s))
            if attitude:
                frame = replace(
                    frame, attitude=attitude.at(frame.time_s + compass_lead_s, frame.phone_from_camera)
                )
            return frame

        return replace(recording.mapped(with_logs), heights=gps.heights if gps else recording.heights)

    def _place(self, recording: Recording, gps: GpsTrack | None) -> GpsFix | None:
        """Roughly where the recording was made: by --gps, the compass's own export, the frames or a tag."""
        if gps is None and self.compass:
            export = SensorLogger(self.compass if self.compass.is_dir() else self.compass.parent)
            with contextlib.suppress(InputError):
                gps = read_gps(export.file("Location"))
        if gps:
            return gps.at(gps.times_s[0])
        fixes = (frame.gps for frame in itertools.islice(recording, _FRAMES_SEARCHED_FOR_A_FIX))
        return next(filter(None, fixes), recording.place)


def to_true_north(
    attitude: AttitudeLog, place: GpsFix | None, recording: Recording, progress: Progress
) -> AttitudeLog:
    """Turn a magnetic log by the declination at the place and date, and say so."""
    if place is None:
        progress.note(
            "the compass gives magnetic north, and the place is not known: give --gps or --declination"
        )
        return attitude
    time_s = float(attitude.times_s[0])
    date_s = time_s if is_unix_time(time_s) or not recording.start else recording.start.utc_s
    east_deg = declination_deg(place.latitude_deg, place.longitude_deg, date_s)
    progress.note(f"the compass is turned by a declination of {east_deg:.1f}°, from the World Magnetic Model")
    return attitude.to_true_north(east_deg)


def _logged_fix(track: GpsTrack, time_s: float) -> LoggedFix | None:
    fix = track.at(time_s)
    return LoggedFix(**vars(fix), track=track, log_time_s=time_s) if fix else None
