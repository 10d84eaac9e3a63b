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
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client.exposition import choose_encoder

from loc_server.service.access.policy import Access
from loc_server.service.core import Core
from loc_server.service.maps import Maps
from loc_server.service.metrics import JsonFormatter
from loc_server.service.rpc.admission import Admission
from loc_server.service.rpc.servicer import Servicer
from loc_server.service.work.replicas import replicas
from loc_server.service.work.workers import InThread, forked_workers
from loc_server.settings import Limits, SearchSettings
from slam_core.runtime.addresses import DEFAULT_ADDRESS, Address
from slam_core.runtime.threads import core_count, single_threaded_libraries
from slam_core.wire.channels import SERVER_OPTIONS
from slam_core.wire.generated import localization_pb2 as pb
from slam_core.wire.generated.localization_pb2_grpc import add_LocalizationServicer_to_server

SERVICE_NAME = pb.DESCRIPTOR.services_by_name["Localization"].full_name
_DRAIN_S = 10.0
_REFRESH_S = 1.0
_log = logging.getLogger("anchorslam")


@dataclass(frozen=True)
class Deployment:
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


@dataclass(frozen=True)
class Running:
    """A started server and its bound addresses, in which port 0 has become a real port."""

    core: Core
    listen: Address
    http: Address | None
    metrics: Address | None
    web: Address | None

    @property
    def banner(self) -> str:
        others = "".join(
            f", {name} on {address}"
            for name, address in (("http", self.http), ("metrics", self.metrics), ("web", self.web))
            if address
        )
        return f"listening on {self.listen}{others}, serving {', '.join(self.core.maps.names)}"


def serve(deployment: Deployment, ready: Callable[[Running], None], stop_with_stdin: bool = False) -> None:
    """Serve until SIGTERM or Ctrl-C, then finish the requests in hand. Logs go to standard error."""
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    _log.addHandler(handler)
    _log.setLevel(logging.INFO)
    _raise_descriptor_limit()
    single_threaded_libraries()

    async def run() -> None:
        stop = asyncio.Event()
        async with running(deployment, fork=sys.platform == "linux") as server:
            for number in (signal.SIGTERM, signal.SIGINT):
                asyncio.get_running_loop().add_signal_handler(number, stop.set)
            for limitation in server.core.maps.limitations:
                _log.warning(limitation)
            if stop_with_stdin:
                threading.Thread(target=_stop_when_stdin_closes, daemon=True).start()
            ready(server)
            await stop.wait()
            _log.info("draining")

    asyncio.run(run())


def _raise_descriptor_limit() -> None:
    """Allow as many connections as the system does. The usual soft limit of 1,024 is soon reached."""
    with suppress(ValueError, OSError):
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def _stop_when_stdin_closes() -> None:
    while os.read(0, 4096):
        pass
    os.kill(os.getpid(), signal.SIGTERM)


@asynccontextmanager
async def running(deployment: Deployment, fork: bool = False) -> AsyncIterator[Running]:
    """With `fork`, workers are processes. That is safe only in a program that has no other threads yet."""
    for address in filter(None, (deployment.listen, deployment.http, deployment.metrics, deployment.web)):
        deployment.access.check_address(address)
        address.bind().close()
    async with AsyncExitStack() as stack:
        core = await _core(deployment, fork, stack)
        stack.callback(core.scheduler.close)
        stack.callback(asyncio.create_task(_refresh_maps(core)).cancel)
        http = metrics = web = None
        if deployment.metrics:
            metrics = await stack.enter_async_context(_metrics(core, deployment.metrics))
        if deployment.http:
            from loc_server.service.http.geopose_port import serving_http  # Only then is aiohttp loaded.

            http = await stack.enter_async_context(
                serving_http(core, deployment.http, deployment.access, deployment.cors_origins)
            )
        if deployment.web:
            from loc_server.service.web.app import serving_web

            web = await stack.enter_async_context(
                serving_web(
                    core, deployment.web, deployment.access, deployment.cors_origins, deployment.web_hosts
                )
            )
        yield Running(core, await stack.enter_async_context(_grpc(core, deployment)), http, metrics, web)


async def _core(deployment: Deployment, fork: bool, stack: AsyncExitStack) -> Core:
    if not deployment.ray_address:
        maps = Maps(deployment.maps, deployment.search, lambda locator: locator)
        workers = deployment.workers or core_count()
        runner = stack.enter_context(forked_workers(maps, workers)) if fork and workers > 1 else InThread()
        return Core(maps, deployment.limits, workers, runner)
    cluster = replicas(deployment.ray_address, deployment.workers)
    offload, workers = await asyncio.to_thread(cluster.__enter__)  # Ray Serve's calls block.
    stack.push_async_callback(asyncio.to_thread, cluster.__exit__, None, None, None)
    return Core(Maps(deployment.maps, deployment.search, offload), deployment.limits, workers, InThread())


@asynccontextmanager
async def _grpc(core: Core, deployment: Deployment) -> AsyncIterator[Address]:
    access = deployment.access
    server = grpc.aio.server(options=SERVER_OPTIONS, interceptors=[Admission(core, access, SERVICE_NAME)])
    servicer, checks = Servicer(core, access), health.aio.HealthServicer()
    add_LocalizationServicer_to_server(servicer, server)
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    reflection.enable_server_reflection([SERVICE_NAME, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
    await checks.set(SERVICE_NAME, health_pb2.HealthCheckResponse.SERVING)
    if access.certificate and access.key:
        credentials = grpc.ssl_server_credentials(
            [(access.key.read_bytes(), access.certificate.read_bytes())]
        )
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


@asynccontextmanager
async def _metrics(core: Core, address: Address) -> AsyncIterator[Address]:
    """Serve Prometheus metrics on every path, with no token."""
    from aiohttp import web

    from loc_server.service.http.listener import listening

    async def scrape(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(core.metrics.registry), headers={"Content-Type": content_type})

    app = web.Application()
    app.router.add_get("/{path:.*}", scrape)
    async with listening(app, address) as bound:
        yield bound


async def _refresh_maps(core: Core) -> None:
    while True:
        await asyncio.sleep(_REFRESH_S)
        await asyncio.to_thread(core.maps.refresh)
