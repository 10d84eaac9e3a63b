"""Many sessions at once against one server. Each behaves as a real client's link does."""

from __future__ import annotations

import asyncio
import itertools
import math
import time
from collections import Counter, deque
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pydantic import Field

from slam_client.link.outbox import Outbox
from slam_client.link.stream import Connection, Reply, ServerError, connect
from slam_client.link.updates import RoundTrip
from slam_client.uncertainty import Drift
from slam_core.errors import AnchorSlamError
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.reports.statistics import percentile
from slam_core.runtime.progress import SILENT, Progress
from slam_core.settings import Settings
from slam_core.wire.channels import Server
from slam_core.wire.messages import KeyframeAnswer, KeyframeRequest, PoseSigmas
from slam_lab.network.profiles import Profile
from slam_lab.network.relay import relay
from slam_lab.network.script import Cue, to_and_fro

SUMMARY_VERSION = 1
_STAGGER_S = 0.1  # Between the starts of two sessions.
_RETRY_S = 3.0  # Before a failed session is opened again.
_WINDOW = 8  # The poses that a request carries, which is as many as the server uses.
_SHARED_POINTS = 100  # Assumed between two keyframes, for the drift that a tracker would report.


class LoadSettings(Settings):
    """How many sessions to run, for how long, and over what link."""

    clients: int = Field(ge=1, le=10_000)
    duration_s: float = Field(gt=0, le=86_400)
    ramp_s: float | None = Field(default=None, ge=0)
    """Sessions start evenly over this time. By default 0.1 s apart, within half of the duration."""
    paced: bool = True
    """Whether sessions slow down when the server asks, and when they are well anchored."""
    network: Profile | None = None

    @property
    def ramp(self) -> float:
        """`ramp_s`, or its default."""
        return min(_STAGGER_S * self.clients, self.duration_s / 2) if self.ramp_s is None else self.ramp_s


@dataclass(frozen=True, slots=True)
class Sample:
    """One answered request of a load test."""

    client: int
    done_s: float
    latency_ms: float
    """From when the request was due, which is earlier than it was sent if the last one was slow."""
    round_trip: RoundTrip
    error: Rigid | None = None
    """From the fix to the true pose, if there are both."""


@dataclass
class Load:
    """What a load test has measured so far."""

    settings: LoadSettings
    samples: list[Sample] = field(default_factory=list)
    refused_sessions: int = 0
    errors: Counter[str] = field(default_factory=Counter)
    started_s: float = field(default_factory=time.monotonic)
    elapsed_s: float = 0.0

    @property
    def served(self) -> list[Sample]:
        return [sample for sample in self.samples if not sample.round_trip.refused]

    def summary(self) -> dict[str, Any]:
        served = self.served
        latencies_ms = [sample.latency_ms for sample in served]
        cpu_ms = [sample.round_trip.server_cpu_ms for sample in served]
        fixed = [s for s in served if s.round_trip.inliers]
        return {
            "version": SUMMARY_VERSION,
            "clients": self.settings.clients,
            "clients_localized": len({sample.client for sample in fixed}),
            "duration_s": round(self.elapsed_s, 2),
            "keyframes": len(served),
            "keyframes_per_s": round(len(served) / max(self.elapsed_s, 1e-9), 2),
            **{f"latency_ms_p{rank}": percentile(latencies_ms, rank) for rank in (50, 95, 99)},
            "answer_interval_s": self._answer_interval_s(served),
            "localized_share": round(len(fixed) / len(served), 4) if served else 0.0,
            **_errors([sample.error for sample in fixed if sample.error]),
            "refused": self.refused_sessions + len(self.samples) - len(served),
            "refused_sessions": self.refused_sessions,
            "errors": self.errors.total(),
            "error_messages": dict(self.errors),
            "server_cpu_ms_mean": round(sum(cpu_ms) / len(cpu_ms), 1) if served else None,
            "settings": self.settings.model_dump(exclude={"network": {"trace"}}),
        }

    def _answer_interval_s(self, served: list[Sample]) -> float:
        """The mean time between one session's answers, once the ramp is over."""
        ramp_s = self.settings.ramp
        since_s = ramp_s if ramp_s < self.elapsed_s else 0.0
        answers = sum(sample.done_s >= since_s for sample in served)
        return round(self.settings.clients * (self.elapsed_s - since_s) / max(answers, 1), 2)


def _errors(errors: list[Rigid]) -> dict[str, float | None]:
    """The fixes' errors against the reference, in the map's unit and in degrees. None without one."""
    columns = {
        "m": [float(np.linalg.norm(error.translation)) for error in errors],
        "deg": [error.angle_deg for error in errors],
    }
    return {
        f"fix_error_{unit}_{name}": round(float(np.percentile(values, rank)), 4) if values else None
        for unit, values in columns.items()
        for name, rank in (("median", 50), ("p95", 95), ("max", 100))
    }


async def run_load(load: Load, cues: list[Cue], server: Server, progress: Progress = SILENT) -> None:
    """Run the sessions and fill `load`, which holds what there is so far if this is interrupted."""
    settings = load.settings
    async with AsyncExitStack() as stack:
        if settings.network:
            server = replace(
                server, via=await stack.enter_async_context(relay(settings.network, server.address))
            )
        load.started_s = time.monotonic()
        clients = [
            _Client(number, cues, load).run(server, settings.ramp * number / settings.clients)
            for number in range(settings.clients)
        ]
        tasks = [asyncio.create_task(client) for client in clients]
        try:
            for second in progress.over(range(math.ceil(settings.duration_s)), "Loading the server"):
                if any(task.done() for task in tasks):  # A session ends only by a fault, raised below.
                    break
                await asyncio.sleep(load.started_s + min(second + 1, settings.duration_s) - time.monotonic())
        finally:
            load.elapsed_s = time.monotonic() - load.started_s
            for task in tasks:
                task.cancel()
            for failure in await asyncio.gather(*tasks, return_exceptions=True):
                if isinstance(failure, Exception):
                    raise failure


class _Client:
    """One simulated client, which replays the script through a real client's `Outbox`."""

    def __init__(self, number: int, cues: list[Cue], load: Load) -> None:
        self._number = number
        self._cues = cues
        self._load = load
        self._world_from_local: dict[int, Similarity] = {}
        self._drifts: dict[int, Drift] = {}
        """Both are by local map, and start at its first fix with a scale."""

    async def run(self, server: Server, delay_s: float) -> None:
        await asyncio.sleep(delay_s)
        while True:
            try:
                async with connect(server) as connection:
                    await connection.start_session()
                    await self._replay(connection)
            except AnchorSlamError as error:  # Also an answer that cannot be decoded.
                if isinstance(error, ServerError) and error.overloaded:
                    self._load.refused_sessions += 1
                else:
                    self._load.errors[str(error)] += 1
                await asyncio.sleep(_RETRY_S)

    async def _replay(self, connection: Connection) -> None:
        outbox: Outbox[Cue] = Outbox(paced=self._load.settings.paced)
        script = to_and_fro(self._cues, 7 * self._number)
        started_s = time.monotonic()
        sent: deque[tuple[int, Cue]] = deque(maxlen=_WINDOW)
        next_s, next_cue = next(script)
        for number in itertools.count():
            # Latency counts from when a request was due: offered, and no longer held back on purpose.
            cue = None
            first_offer_s = math.inf
            released_s = -math.inf
            while cue is None:
                await asyncio.sleep(min(started_s + next_s, outbox.due_at_s()) - time.monotonic())
                while started_s + next_s <= time.monotonic():
                    sigmas = self._sigmas(next_cue)
                    outbox.offer(next_cue, next_s, 1.0)
                    last_sent = sent[-1][1] if sent else next_cue
                    step = last_sent.local_from_camera.inverse() @ next_cue.local_from_camera
                    held_until_s = outbox.due_at_s()
                    outbox.note_sigma(sigmas.position if sigmas else math.inf, step.angle_deg)
                    if outbox.due_at_s() < held_until_s:
                        released_s = min(held_until_s, started_s + next_s)
                    first_offer_s = min(first_offer_s, started_s + next_s)
                    next_s, next_cue = next(script)
                due_s = max(first_offer_s, released_s, outbox.due_at_s())
                cue = outbox.take(time.monotonic())
            sent.append((number, cue))
            poses = {
                k: earlier.local_from_camera for k, earlier in sent if earlier.local_map == cue.local_map
            }
            belief = self._world_from_local.get(cue.local_map)
            reply = await connection.round_trip(
                KeyframeRequest(
                    number, number, cue.local_map, cue.image, poses, belief, sigmas=self._sigmas(cue)
                )
            )
            self._record(reply, cue, due_s)
            self._register(reply.answer, cue)
            sigmas = self._sigmas(cue)
            outbox.answered(reply.answer, sigmas.position if sigmas else 0.0)

    def _record(self, reply: Reply, cue: Cue, due_s: float) -> None:
        now_s = time.monotonic()
        fix = reply.answer.fix
        error = cue.reference.inverse() @ fix.world_from_camera if fix and cue.reference else None
        round_trip = RoundTrip.of(reply, cue.time_s, 0.0)
        self._load.samples.append(
            Sample(self._number, now_s - self._load.started_s, 1000 * (now_s - due_s), round_trip, error)
        )

    def _register(self, answer: KeyframeAnswer, cue: Cue) -> None:
        """Set `world_from_local` so that the keyframe lands on its fix, once the server has given a scale."""
        anchors = answer.anchors.of(answer.keyframe_id)
        scaled = answer.world_from_local or self._world_from_local.get(cue.local_map)
        if answer.fix and len(anchors) and scaled:
            self._world_from_local[cue.local_map] = Similarity.between(
                answer.fix.world_from_camera, cue.local_from_camera, scaled.scale
            )
            self._drifts[cue.local_map] = Drift.at_fix(answer.fix, anchors, cue.time_s)

    def _sigmas(self, cue: Cue) -> PoseSigmas | None:
        """The sigmas that a tracker would give this keyframe's pose, one step after the last fix."""
        if (drift := self._drifts.get(cue.local_map)) is None:
            return None
        pose = self._world_from_local[cue.local_map].move(cue.local_from_camera)
        known = drift.extended(pose, _SHARED_POINTS, drift.depth).uncertainty(pose)
        return PoseSigmas(known.position_sigma, known.orientation_sigma_deg)
