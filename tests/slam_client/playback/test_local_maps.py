import json

import numpy as np

from slam_client.playback.local_maps import Restart, RestartLog
from slam_client.sessions.estimate import Estimate, State
from slam_core.geometry.trajectory import Trajectory
from slam_io.logs.poses import read_trajectory
from slam_lab.scenes.filming import standing
from tests.support import cli


def test_only_a_new_local_map_is_a_restart():
    log = RestartLog()
    for row, local_map in enumerate([None, 0, 0, None, 0, None, 7, 7, 0, 9]):
        log.add(Estimate(100.0 + row, State.LOCAL, local_map=local_map))
    assert log.restarts == [Restart(106.0, 6.0, 7), Restart(109.0, 9.0, 9)]
    assert "at 6.0 s (time stamp 106.000)" in str(log.restarts[0])


def test_track_names_a_restart_and_writes_both_local_maps(film, tmp_path):
    path = Trajectory.of(
        (n / 10, standing([0.04 * n - 1, -1, 1.5], -30 if n < 14 else 110, -8)) for n in range(24)
    )
    film.record(tmp_path / "cut", path)
    (out := tmp_path / "out").mkdir()
    (out / "live.local-99.txt").touch()
    printed = cli("track", tmp_path / "cut", "--out", out, "--pace", "lockstep")
    summary = json.loads((out / "summary.json").read_text())
    (restart,) = summary["restarts"]
    assert 1.4 <= restart["time_s"] < 1.8 and f"restarted at {restart['time_s']:.1f} s" in printed
    assert "live.txt holds 14" in printed and "live.txt holds 14" in summary["warnings"][-1]
    assert {file.name for file in out.glob("*.local-*")} == set(summary["local_files"])
    for kind in ("live", "final"):
        first, second = (read_trajectory(out / f"{kind}.local-{n}.txt") for n in (0, restart["local_map"]))
        assert len(first) + len(second) == summary["frames_tracked"]
        assert np.array_equal(first.positions, read_trajectory(out / f"{kind}.txt").positions)
