import numpy as np
import pytest

from map_builder.resuming.checkpoints import Checkpoints
from slam_core.runtime.workers import THREADS


def test_a_worker_s_failure_reaches_the_caller_and_only_unfinished_work_is_redone(tmp_path):
    checkpoints = Checkpoints(tmp_path / "map")
    jobs = [(f"job{number}", number) for number in range(6)]
    with pytest.raises(ZeroDivisionError):
        list(checkpoints.map(THREADS, lambda n: (np.array(n + 0 // (n - 4)),), jobs))
    (checkpoints.folder / "job1.npz").write_bytes(b"cut off")
    results = checkpoints.map(THREADS, lambda n: (np.array(-n),), jobs)
    assert [int(result) for (result,) in results] == [0, -1, 2, 3, -4, -5]
