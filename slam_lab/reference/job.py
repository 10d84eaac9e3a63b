"""The `refine` command: compute a reference trajectory, and write it with its uncertainty."""

from pathlib import Path
from typing import Any

import numpy as np

from loc_server.search.locator import Locator
from slam_core.errors import InputError
from slam_core.reports.geo_output import write_geo_poses
from slam_core.reports.uncertainty import unsupported_stretches, write_uncertainty
from slam_core.runtime.progress import Progress
from slam_core.runtime.threads import single_threaded_libraries
from slam_core.storage.files import make_folder, write_json
from slam_io.recordings.recording import Recording
from slam_lab.reference.evidence import gather
from slam_lab.reference.solve import Imu, solve

SUMMARY_VERSION = 1


def refine(
    recording: Recording, map_folder: Path, out: Path, imu: Imu | None, progress: Progress
) -> dict[str, Any]:
    """Writes `final.txt`, `uncertainty.csv` and `summary.json`, and returns the summary."""
    locator = Locator(map_folder)
    if not recording.calibrated:
        raise InputError("a reference needs a calibrated camera: give --camera")
    if imu and not locator.atlas.frame.metric:
        raise InputError(
            f"the map {map_folder} has an arbitrary scale: leave --imu out, or build it with a scale"
        )
    make_folder(out)
    single_threaded_libraries()
    evidence = gather(recording, locator, progress)
    reference = solve(evidence, imu)
    path = reference.trajectory
    path.write(out / "final.txt")
    write_geo_poses(
        out / "final.txt", path, locator.atlas.frame if reference.fixes else None, sigmas=reference.sigmas
    )
    write_uncertainty(out / "uncertainty.csv", path.times_s, reference.sigmas, reference.supported)
    stretches = unsupported_stretches(path.times_s, reference.supported)
    for start_s, end_s in stretches:
        progress.note(f"the map does not support {start_s:.2f} to {end_s:.2f} s")
    if not reference.fixes:
        progress.note("no frame matches the map, so final.txt is in a frame of its own")
    summary = {
        "version": SUMMARY_VERSION,
        "frames": len(evidence.times_s),
        "frames_with_pose": len(path),
        "frames_supported": int(reference.supported.sum()),
        "fixes": reference.fixes,
        "false_fixes": reference.false_fixes,
        "position_sigma_median": float(np.median(reference.sigmas[:, 0])),
        "unsupported_s": stretches,
    }
    write_json(out / "summary.json", summary)
    return summary
