"""A run's local maps: when tracking restarted in a new one, and the poses in each.

Without a server, `live.txt` and `final.txt` can hold only one local map, as no two share a frame or a scale.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from slam_client.engines.interface import FinalPose
from slam_client.sessions.estimate import Estimate, State
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid

_FILE_NAME = re.compile(r"(live|final)\.local-\d+\.txt")


@dataclass(frozen=True)
class Restart:
    """The first frame of a local map other than the run's first."""

    time_s: float
    elapsed_s: float
    """Since the run's first frame."""
    local_map: int

    def __str__(self) -> str:
        stamp = "" if self.time_s == self.elapsed_s else f" (time stamp {self.time_s:.3f})"
        return f"tracking restarted at {self.elapsed_s:.1f} s{stamp}, in local map {self.local_map}"


class RestartLog:
    """Finds the restarts in a run's estimates."""

    def __init__(self) -> None:
        self.restarts: list[Restart] = []
        self._started_s: float | None = None
        self._local_maps: set[int] = set()

    def add(self, estimate: Estimate) -> Restart | None:
        """Take the next estimate. Returning to an earlier local map is no restart."""
        if self._started_s is None:
            self._started_s = estimate.time_s
        if estimate.local_map is None or estimate.local_map in self._local_maps:
            return None
        self._local_maps.add(estimate.local_map)
        if len(self._local_maps) == 1:
            return None
        self.restarts.append(Restart(estimate.time_s, estimate.time_s - self._started_s, estimate.local_map))
        return self.restarts[-1]


def local_paths(live: Sequence[Estimate], final: Sequence[FinalPose]) -> dict[str, Trajectory]:
    """The live and the final poses in each local map's own frame, by the name of their file."""
    return {
        **_by_file("live", ((e.local_map, e.time_s, e.pose) for e in live if e.state is not State.GLOBAL)),
        **_by_file("final", ((pose.local_map, pose.time_s, pose.local_from_camera) for pose in final)),
    }


def write_local_paths(folder: Path, paths: dict[str, Trajectory]) -> None:
    """Write the files, and remove those of an earlier run, which would pass for this one's."""
    for earlier in folder.glob("*.local-*.txt"):
        if _FILE_NAME.fullmatch(earlier.name):
            earlier.unlink()
    for name, path in paths.items():
        path.write(folder / name)


def _by_file(kind: str, poses: Iterable[tuple[int | None, float, Rigid | None]]) -> dict[str, Trajectory]:
    grouped = defaultdict(list)
    for local_map, time_s, pose in poses:
        if pose:
            grouped[f"{kind}.local-{local_map}.txt"].append((time_s, pose))
    return {name: Trajectory.of(rows) for name, rows in grouped.items()}
