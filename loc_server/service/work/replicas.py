"""Extraction and matching as Ray Serve replicas. Sessions stay in the front server."""

import asyncio
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from loc_server.search.locator import Located, Locator, Query
from loc_server.search.retrieval.plan import PosePrior
from loc_server.service.maps import Offload
from loc_server.settings import SearchSettings
from slam_core.errors import AnchorSlamError, NetworkError
from slam_core.runtime.cluster import join_cluster
from slam_core.runtime.threads import single_threaded_libraries

_CELLS_PER_REPLICA = 16
_ATTEMPTS = 3
_TIMEOUT_S = 20.0


@contextmanager
def replicas(address: str, count: int | None) -> Iterator[tuple[Offload, int]]:
    """Yields what sends a locator's work to the replicas, and how many there are."""
    ray = join_cluster(address)
    from ray import serve

    class Replica:
        @serve.multiplexed(max_num_models_per_replica=_CELLS_PER_REPLICA)  # type: ignore[untyped-decorator]
        async def _claim(self, cell: str) -> str:
            """Tells Ray's router that this replica now holds the cell. The locator loads it."""
            return cell

        async def __call__(
            self, folder: Path, version: str, settings: SearchSettings, query: Query
        ) -> Located | AnchorSlamError:
            if cell := serve.get_multiplexed_model_id():
                await self._claim(cell)
            return await asyncio.to_thread(_locate, folder, version, settings, query)

    count = count or max(int(ray.cluster_resources().get("CPU", 1)), 1)
    name = f"anchorslam-{uuid.uuid4().hex[:8]}"
    quiet = {"log_level": "WARNING", "enable_access_log": False}
    serve.start(proxy_location="Disabled", logging_config=quiet)
    deployment = serve.deployment(
        Replica, num_replicas=count, max_ongoing_requests=2, health_check_period_s=2, logging_config=quiet
    )
    handle = serve.run(deployment.bind(), name=name, route_prefix=None)
    try:
        yield (lambda locator: _Remote(handle, locator)), count
    finally:
        serve.delete(name)
        ray.shutdown()


class _Remote:
    """Sends a locator's queries to the replicas. The map must be at the same path on every node."""

    def __init__(self, handle: Any, locator: Locator) -> None:
        self._handle = handle
        self._locator = locator
        self._version = uuid.uuid4().hex

    def locate(self, query: Query) -> Located:
        from ray.exceptions import RayError

        atlas = self._locator.atlas
        position = PosePrior.of(query.prior, query.expected, atlas.frame).position
        cell = (
            ""
            if position is None or not atlas.cells
            else f"{self._version}/{atlas.cells_near(position, 0)[0]}"
        )
        for _ in range(_ATTEMPTS):  # A replica may die with the request. Another then takes it.
            call = self._handle.options(multiplexed_model_id=cell).remote(
                atlas.store.folder.resolve(), self._version, self._locator.settings, query
            )
            try:
                found: Located | AnchorSlamError = call.result(timeout_s=_TIMEOUT_S)
            except (RayError, TimeoutError):
                call.cancel()
                continue
            if isinstance(found, AnchorSlamError):
                raise found
            return found
        raise NetworkError("no Ray replica answers: check the cluster")


def _locate(folder: Path, version: str, settings: SearchSettings, query: Query) -> Located | AnchorSlamError:
    """Localize on a replica. Our own errors are returned, or Ray would wrap them in a traceback."""
    try:
        return _locator(folder, version, settings).locate(query)
    except AnchorSlamError as error:
        return error


@lru_cache(maxsize=8)
def _locator(folder: Path, version: str, settings: SearchSettings) -> Locator:
    single_threaded_libraries()
    return Locator(folder, settings)
