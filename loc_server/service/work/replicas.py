"""Extraction and matching as Ray Serve replicas. Sessions stay in the front process."""

import asyncio
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from loc_server.search.locator import Located, Locates, Locator, Query
from loc_server.search.retrieval.plan import PosePrior
from loc_server.service.statuses import UnavailableError, WorkerLostError
from loc_server.service.work.workers import open_version, version_of
from loc_server.settings import SearchSettings
from slam_core.errors import AnchorSlamError, NetworkError
from slam_core.runtime.cluster import join_cluster
from slam_core.runtime.threads import single_threaded_libraries

_CELLS_PER_REPLICA = 16  # Of which Ray's router remembers that the replica has loaded them.
_START_TIMEOUT_S = 600.0  # Long enough for an autoscaler to add nodes.


@contextmanager
def replicas(
    address: str, count: int | None, timeout_s: float
) -> Iterator[tuple[Callable[[Locator], Locates], int]]:
    """Start the replicas. Yields a function that gives a locator's remote stand-in, and their number."""
    ray = join_cluster(address)
    from ray import serve

    name = f"anchorslam-{uuid.uuid4().hex[:8]}"

    class Lease:
        """An idle actor, which Ray ends for good when the front process dies."""

    class Replica:
        def __init__(self, lease: Any) -> None:
            self._lease = lease

        def check_health(self) -> None:
            """Ray keeps replicas after their starter was killed, so they delete themselves."""
            try:
                ray.get(self._lease.__ray_ready__.remote(), timeout=1)
            except ray.exceptions.ActorDiedError:
                serve.delete(name, _blocking=False)
            except ray.exceptions.RayError:  # The lease is starting, or restarting.
                pass

        @serve.multiplexed(max_num_models_per_replica=_CELLS_PER_REPLICA)  # type: ignore[untyped-decorator]
        async def _claim(self, cell: str) -> str:
            """Tell Ray's router that this replica now holds the cell. The locator loads it."""
            return cell

        async def __call__(self, *arguments: Any) -> Located | AnchorSlamError:
            if cell := serve.get_multiplexed_model_id():
                await self._claim(cell)
            return await asyncio.to_thread(_locate, *arguments)

    count = count or max(int(ray.cluster_resources().get("CPU", 1)), 1)
    quiet = {"log_level": "WARNING", "enable_access_log": False}
    serve.start(proxy_location="Disabled", logging_config=quiet)
    deployment = serve.deployment(
        Replica, num_replicas=count, max_ongoing_requests=2, health_check_period_s=2, logging_config=quiet
    )
    lease = ray.remote(num_cpus=0, max_restarts=-1)(Lease).remote()
    target = serve.RunTarget(deployment.bind(lease), name=name, route_prefix=None)
    (handle,) = serve.run_many([target], wait_for_applications_running=False)
    try:
        deadline_s = time.monotonic() + _START_TIMEOUT_S
        while (status := serve.status().applications[name].status) != "RUNNING":
            if status == "DEPLOY_FAILED" or time.monotonic() > deadline_s:
                raise NetworkError(
                    f"Ray did not start {count} replicas: check that the cluster has as many free CPUs, "
                    "and this release on every node"
                )
            time.sleep(0.2)
        yield partial(RemoteLocator, handle, timeout_s), count
    finally:
        serve.delete(name)
        ray.shutdown()


class RemoteLocator:
    """Sends a locator's queries to the replicas. The map must be at the same path on every node."""

    def __init__(self, handle: Any, timeout_s: float, locator: Locator) -> None:
        self._handle = handle
        self._timeout_s = timeout_s
        self._locator = locator
        self._version = version_of(locator.atlas.store.manifest)

    def locate(self, query: Query) -> Located:
        """A query is sent once. It may be what killed its replica, and would then kill the next one too."""
        from ray.exceptions import RayError, RayTaskError
        from ray.serve.exceptions import RayServeException

        folder = self._locator.atlas.store.folder.resolve()
        try:
            call = self._handle.options(multiplexed_model_id=self._cell_id(query)).remote(
                folder, self._version, self._locator.settings, query
            )
            try:
                found: Located | AnchorSlamError = call.result(timeout_s=self._timeout_s)
            except TimeoutError:
                call.cancel()
                raise
        except RayServeException:  # Such as DeploymentUnavailableError. These are not RayErrors.
            raise UnavailableError("no Ray replica is available: try again, or check the cluster") from None
        except RayTaskError:  # A fault of our own code, to be logged with its traceback.
            raise
        except (RayError, TimeoutError):
            raise WorkerLostError("the Ray replica that had this request died or hung: try again") from None
        if isinstance(found, AnchorSlamError):
            raise found
        return found

    def _cell_id(self, query: Query) -> str:
        """Names the cell that the query is likeliest to need, so that Ray routes it to a replica with it."""
        atlas = self._locator.atlas
        position = PosePrior.of(query.prior, query.expected, atlas.frame).position
        if position is None or not atlas.cells:
            return ""
        return f"{self._version}/{atlas.cells_near(position, 0)[0]}"


def _locate(folder: Path, version: str, settings: SearchSettings, query: Query) -> Located | AnchorSlamError:
    """Localize on a replica. Our own errors are returned, or Ray would wrap them in a traceback."""
    try:
        return _locator(folder, version, settings).locate(query)
    except AnchorSlamError as error:
        return error


@lru_cache(maxsize=8)
def _locator(folder: Path, version: str, settings: SearchSettings) -> Locator:
    single_threaded_libraries()
    return open_version(folder, version, settings)
