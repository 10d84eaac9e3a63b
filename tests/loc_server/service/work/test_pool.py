import gc
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import psutil
import pytest

from loc_server.service.statuses import UnavailableError, WorkerLostError
from loc_server.service.work import pool as pool_module
from loc_server.service.work.pool import WorkerPool
from loc_server.settings import SearchSettings
from slam_core.errors import InputError, MapError
from slam_core.maps.store import MapStore
from slam_core.storage.folders import replacing_folder
from tests.loc_server.service.work import jobs
from tests.support import eventually

WORKERS = 2


@pytest.fixture(scope="module")
def running_pool(room_map):
    with closing(WorkerPool(SearchSettings(), WORKERS, timeout_s=30)) as pool:
        pool.load("room", MapStore(room_map))
        pool.start()
        yield pool
        pids = pool.pids()
    assert not any(map(psutil.pid_exists, pids))


@pytest.fixture
def pool(running_pool):
    """Every test must leave it at full strength."""
    yield running_pool
    eventually(lambda: len(running_pool._idle) == WORKERS and len(running_pool.pids()) == WORKERS + 1)


def run(pool, job):
    return pool.run("room", job)[0]


def kill_idle_workers(pool):
    for pid in (pids := [worker.pid for worker in pool._idle]):
        os.kill(pid, signal.SIGKILL)
    return pids


def test_workers_that_die_idle_cost_no_job(pool):
    dead = kill_idle_workers(pool)
    assert len(dead) == WORKERS
    assert not {run(pool, jobs.pid) for _ in range(20)} & {os.getpid(), *dead}


def test_a_job_that_kills_its_worker_runs_once_and_never_in_the_front(pool, tmp_path):
    with pytest.raises(WorkerLostError):
        run(pool, partial(jobs.die, tmp_path / "record"))
    (dead,) = map(int, (tmp_path / "record").read_text().split())
    assert not {run(pool, jobs.pid) for _ in range(20)} & {os.getpid(), dead}


def test_a_hung_worker_is_killed(pool, monkeypatch):
    hung = run(pool, jobs.pid)
    with monkeypatch.context() as patch, pytest.raises(WorkerLostError):
        patch.setattr(pool, "_timeout_s", 0.5)
        run(pool, jobs.hang)
    eventually(lambda: not psutil.pid_exists(hung))


def test_errors_reach_the_caller_and_cost_no_worker(pool):
    before = run(pool, jobs.pid)
    with pytest.raises(InputError, match="ours"):
        run(pool, partial(jobs.fail, InputError("ours")))
    with pytest.raises(RuntimeError, match="KeyError"):
        run(pool, partial(jobs.fail, KeyError("a bug")))
    assert run(pool, jobs.pid) == before


def test_while_workers_die_at_start_up_jobs_fail_in_time_and_the_pool_keeps_trying(pool, monkeypatch, caplog):
    fork_worker = pool_module.fork_worker

    def stillborn(fork_server, timeout_s):
        (worker := fork_worker(fork_server, 30)).kill()
        return worker

    with monkeypatch.context() as patch:
        patch.setattr(pool_module, "fork_worker", stillborn)
        patch.setattr(pool, "_timeout_s", 0.5)
        kill_idle_workers(pool)
        with pytest.raises(UnavailableError, match="no worker"):
            run(pool, jobs.pid)
        eventually(lambda: caplog.messages.count("worker not started") >= 2)
    assert run(pool, jobs.pid) != os.getpid()


def test_a_job_finishes_on_its_map_and_later_ones_get_the_new_map(pool, room_map, tmp_path):
    folder = shutil.copytree(room_map, tmp_path / "map")
    pool.load("other", old := MapStore(folder))
    before = old.manifest
    with replacing_folder(folder) as fresh:
        shutil.copytree(room_map, fresh, dirs_exist_ok=True)
        (fresh / "manifest.json").write_text(before.model_copy(update={"points": 7}).model_dump_json())
    with pytest.raises(MapError, match="replaced while"):
        pool.load("other", old)
    del old
    with ThreadPoolExecutor(1) as thread:
        slow = thread.submit(pool.run, "other", partial(jobs.points_when, tmp_path / "on", tmp_path / "go"))
        eventually((tmp_path / "on").exists)
        pool.load("other", new := MapStore(folder))
        assert pool.run("other", jobs.points) == (7, new.manifest)
        (tmp_path / "go").touch()
        assert slow.result() == (before.points, before)
    assert {pool.run("other", jobs.points)[0] for _ in range(5)} == {7}
    eventually(lambda: gc.collect() >= 0 and not list(tmp_path.glob(".map.*")))  # The old files are deleted.
