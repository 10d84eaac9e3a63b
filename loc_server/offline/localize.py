"""Localizing every frame of a recording on its own."""

from collections import Counter
from itertools import takewhile
from pathlib import Path

import numpy as np

from loc_server.offline.focal_length import FocalFindings
from loc_server.offline.sequence import SequenceLocator
from loc_server.search.locator import Locator
from slam_core.geometry.trajectory import Trajectory
from slam_core.reports.geo_output import write_coarse_positions, write_geo_poses
from slam_core.reports.statistics import percentile
from slam_core.reports.uncertainty import write_uncertainty
from slam_core.runtime.progress import Progress
from slam_core.runtime.signals import stopping_on_signal
from slam_core.storage.files import make_folder
from slam_core.wire.messages import Localization
from slam_io.recordings.recording import Recording


def localize_images(
    recording: Recording, map_folder: Path, out: Path, progress: Progress
) -> dict[str, object]:
    """Localize each frame, and return a summary for the user.

    The poses go to `out`. Beside it go their sigmas, any coarse positions, and on a geo-registered map the
    poses in WGS-84.
    """
    locator = Locator(map_folder)
    make_folder(out.parent)
    if locator.limitation:
        progress.note(locator.limitation)
    results = []
    focal = FocalFindings(recording.calibrated)
    with stopping_on_signal(recording.stop):
        frames = takewhile(lambda _: not recording.stop.is_set(), recording)
        located = SequenceLocator(locator, recording.calibrated).localize(frames)
        for frame, found in progress.over(located, "Localizing", recording.length):
            focal.add(frame, found)
            # Without the matches, which would fill the memory over a long recording.
            brief = Localization(
                fix=found.fix, reason=found.reason, timings=found.timings, coarse=found.coarse
            )
            results.append((frame.time_s, frame.name, brief))
    for note in focal.notes():
        progress.note(note)
    poses = Trajectory.of((time_s, found.fix.world_from_camera) for time_s, _, found in results if found.fix)
    poses.write(out)
    fixes = [(name, found.fix) for _, name, found in results if found.fix]
    sigmas = np.array([(fix.position_sigma, fix.orientation_sigma_deg) for _, fix in fixes]).reshape(-1, 2)
    write_uncertainty(out.with_suffix(".uncertainty.csv"), poses.times_s, sigmas, np.ones(len(poses), bool))
    write_geo_poses(out, poses, locator.atlas.frame, [name for name, _ in fixes], sigmas=sigmas)
    coarse = [(time_s, found.coarse) for time_s, _, found in results if found.coarse]
    write_coarse_positions(out.with_suffix(".coarse.csv"), coarse, locator.atlas.frame)
    reasons = Counter(found.reason.partition(":")[0] for *_, found in results if not found.fix)
    for reason, count in reasons.most_common(3):
        progress.note(f"{count} not localized: {reason}")
    cpu_ms = percentile([found.timings.cpu_ms for *_, found in results], 50)
    return {"images": len(results), "localized": len(poses), "cpu_ms_median": cpu_ms, "poses": out}
