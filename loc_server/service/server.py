"""Starting, running and stopping the server."""

from __future__ import annotations

import asyncio
import logging
import os
import resource
import signal
import sys
import threading
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from loc_server.service.access.policy import Access
from loc_server.service.core import Core
from loc_server.service.maps import Maps
from loc_server.service.metrics import JsonFormatter, log_failure
from loc_server.service.places.limits import ScanLimits
from loc_server.service.places.service import Places
from loc_server.service.rpc.admission import Admission
from loc_server.service.rpc.servicer import Servicer
from loc_server.service.work.pool import WorkerPool
from loc_server.service.work.replicas import replicas
from loc_server.service.work.workers import InThread
from loc_server.settings import Limits, SearchSettings
from slam_core.runtime.addresses import DEFAULT_ADDRESS, Address
from slam_core.runtime.threads import core_count, single_threaded_libraries
from slam_core.wire.channels import SERVER_OPTIONS
from slam_core.wire.generated import localization_pb2 as pb
from slam_core.wire.generated.localization_pb2_grpc import add_LocalizationServicer_to_server

SERVICE_NAME = pb.DESCRIPTOR.services_by_name["Localization"].full_name
_DRAIN_S = 10.0  # For requests to finish after SIGTERM.
_EXIT_WITHIN_S = 120
_REFRESH_S = 1.0  # How often the maps and their annotations are checked for changes.
_log = logging.getLogger("anchorslam")


@dataclass(frozen=True)
class Deployment:
    """Everything that the flags of `serve` choose."""

    maps: Mapping[str, Path]
    listen: Address = Address.parse(DEFAULT_ADDRESS)
    http: Address | None = None
    cors_origins: tuple[str, ...] = ()
    metrics: Address | None = None
    access: Access = field(default_factory=Access)
    search: SearchSettings = field(default_factory=SearchSettings)
    limits: Limits = field(default_factory=Limits)
    workers: int | None = None
    ray_address: str | None = None
    web: Address | None = None
    web_hosts: tuple[str, ...] = ()
    """Names by which the page may be reached, besides those of its address and its certificate."""
    places: Path | None = None
    """A folder whose maps are served as they come and go, and that takes scans."""
    scan_limits: ScanLimits = field(default_factory=ScanLimits)


@dataclass(frozen=True)
class Running:
    """A started server and its bound addresses, in which port 0 has become a real port."""

    core: Core
    listen: Address
    others: dict[str, Address]
    """Those of "http", "metrics" and "web" that are open."""
    places: Places | None = None

    @property
    def banner(self) -> str:
        others = "".join(f", {name} on {address}" for name, address in self.others.items())
        titles = ", ".join(served.title for served in self.core.maps.served)
        return f"listening on {self.listen}{others}, serving {titles or 'no map yet'}"


def serve(deployment: Deployment, ready: Callable[[Running], None], stop_with_stdin: bool = False) -> None:
    """Serve until SIGTERM or Ctrl-C, then finish the requests in hand. Logs go to standard error."""
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    _log.addHandler(handler)
    _log.setLevel(logging.INFO)
    threading.excepthook = lambda failure: _log.error("thread failed", exc_info=failure.exc_value)
    logging.getLogger("asyncio").addHandler(handler)  # It reports the failures of tasks and callbacks.
    _raise_descriptor_limit()
    single_threaded_libraries()

    async def run() -> None:
        stop = asyncio.Event()
        async with _running(deployment) as server:
            for number in (signal.SIGTERM, signal.SIGINT):
                asyncio.get_running_loop().add_signal_handler(number, stop.set)
            for limitation in filter(None, {served.limitation for served in server.core.maps.served}):
                _log.warning(limitation)
            if stop_with_stdin:
                threading.Thread(target=_stop_when_stdin_closes, daemon=True).start()
            ready(server)
            await stop.wait()
            _log.info("draining")
            signal.alarm(_EXIT_WITHIN_S)  # Ends the process even if a thread is stuck on a disk or a lock.

    asyncio.run(run())


def _raise_descriptor_limit() -> None:
    """Allow as many connections as the system does. The usual soft limit of 1,024 is soon reached."""
    with suppress(ValueError, OSError):
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def _stop_when_stdin_closes() -> None:
    with suppress(OSError):
        while os.read(0, 4096):
            pass
    os.kill(os.getpid(), signal.SIGTERM)


@asynccontextmanager
async def _running(deployment: Deployment) -> AsyncIterator[Running]:
    """Load the maps, start the workers and open the ports."""
    for address in filter(None, (deployment.listen, deployment.http, deployment.metrics, deployment.web)):
        deployment.access.check_address(address)
        address.bind().close()
    async with AsyncExitStack() as stack:
        core = await _core(deployment, stack)
        stack.callback(core.scheduler.close)
        places = _places(core, deployment, stack)
        stack.callback((stopping := threading.Event()).set)
        watched = core.maps, places, stopping
        threading.Thread(target=_refresh_maps, args=watched, name="reload", daemon=True).start()
        others = await _http_ports(core, places, deployment, stack)
        yield Running(core, await stack.enter_async_context(_grpc(core, deployment)), others, places)


def _places(core: Core, deployment: Deployment, stack: AsyncExitStack) -> Places | None:
    """Load the maps of the folder of places. Only a server with a web port takes scans and builds them."""
    if deployment.places is None:
        return None
    places = stack.enter_context(closing(Places(deployment.places, core.maps, deployment.scan_limits)))
    if deployment.web:
        places.take_scans()
    return places


async def _http_ports(
    core: Core, places: Places | None, deployment: Deployment, stack: AsyncExitStack
) -> dict[str, Address]:
    """Open the HTTP ports that are asked for. Only then is aiohttp loaded."""
    if not (deployment.http or deployment.metrics or deployment.web):
        return {}
    from loc_server.service.http.applications import geopose_application, metrics_application
    from loc_server.service.http.listener import listening
    from loc_server.service.web.app import web_application

    access, origins = deployment.access, deployment.cors_origins
    ports = {}
    if address := deployment.http:
        ports["http"] = listening(geopose_application(core, access, origins), address, access.certificate)
    if address := deployment.metrics:
        ports["metrics"] = listening(metrics_application(core), address)
    if address := deployment.web:
        app = web_application(core, access, origins, [address.host, *deployment.web_hosts], places)
        ports["web"] = listening(app, address, access.certificate)
    return {name: await stack.enter_async_context(port) for name, port in ports.items()}


async def _core(deployment: Deployment, stack: AsyncExitStack) -> Core:
    """Load the maps into the right kind of workers: Ray replicas, processes on Linux, or else threads."""
    count = deployment.workers or core_count()
    offload = None
    if deployment.ray_address:
        cluster = replicas(deployment.ray_address, deployment.workers, deployment.limits.work_s)
        offload, count = await asyncio.to_thread(cluster.__enter__)  # Ray Serve's calls block.
        stack.push_async_callback(asyncio.to_thread, cluster.__exit__, None, None, None)
    elif sys.platform == "linux":
        pool = stack.enter_context(closing(WorkerPool(deployment.search, count, deployment.limits.work_s)))
        maps = Maps(deployment.maps, pool)
        pool.start()
        return Core(maps, deployment.limits, pool, count)
    threads = InThread(deployment.search, offload)
    return Core(Maps(deployment.maps, threads), deployment.limits, threads, count)


@asynccontextmanager
async def _grpc(core: Core, deployment: Deployment) -> AsyncIterator[Address]:
    access = deployment.access
    server = grpc.aio.server(options=SERVER_OPTIONS, interceptors=[Admission(core, access, SERVICE_NAME)])
    servicer = Servicer(core, access)
    checks = health.aio.HealthServicer()
    add_LocalizationServicer_to_server(servicer, server)
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    reflection.enable_server_reflection([SERVICE_NAME, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
    await checks.set(SERVICE_NAME, health_pb2.HealthCheckResponse.SERVING)
    if access.certificate:
        credentials = grpc.ssl_server_credentials([(access.certificate.key, access.certificate.chain)])
        port = server.add_secure_port(str(deployment.listen), credentials)
    else:
        port = server.add_insecure_port(str(deployment.listen))
    await server.start()
    try:
        yield Address(deployment.listen.host, port)
    finally:
        with suppress(TimeoutError):  # A watcher that reads nothing would hold this up for ever.
            await asyncio.wait_for(checks.enter_graceful_shutdown(), 1.0)
        servicer.drain()
        await server.stop(_DRAIN_S)


def _refresh_maps(maps: Maps, places: Places | None, stopping: threading.Event) -> None:
    while not stopping.wait(_REFRESH_S):
        try:
            if places:
                places.catalogue.refresh()
        except Exception as error:
            log_failure("places not listed", error)
        for served in maps.served:
            served.refresh()
