"""Putting a sensor log on a recording's clock."""

from slam_core.arrays import Floats
from slam_core.recordings.recording import Recording
from slam_core.runtime.progress import Progress


def log_lead_s(recording: Recording, log_times_s: Floats, name: str, progress: Progress) -> float:
    """What to add to a frame's time to get the log's.

    It is nothing if the two overlap. Else the video's creation time counts, if that falls within
    the log. Else they are taken to start together.
    """
    first_s = next(iter(recording)).time_s
    length_s = (recording.length or 0) / 10  # Generous, as it only has to tell clocks apart.
    for start_s in (first_s, recording.start_utc_s):
        if start_s is not None and log_times_s[0] - length_s - 1 <= start_s <= log_times_s[-1]:
            return start_s - first_s
    progress.note(
        f"{name} is on another clock than the frames, "
        "so the two are taken to start together. --log-offset shifts it"
    )
    return float(log_times_s[0]) - first_s
