"""Sends an engine's keyframes to the server and hands it the answers. The engine polls it."""

from __future__ import annotations

import math
import queue
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from slam_client.link.encoder import Encoder
from slam_client.link.link import Connected, Disconnected, Event, Link
from slam_client.link.outbox import Outbox
from slam_client.link.settings import LinkSettings
from slam_client.link.stream import Reply
from slam_client.link.updates import LinkUpdate, RoundTrip
from slam_client.settings import ClientSettings
from slam_client.sparse_map import KeyframePoses, LocalMapState
from slam_client.tracking.corners import sharpness
from slam_client.uncertainty import Uncertainty
from slam_core.arrays import Image
from slam_core.errors import NetworkError
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Similarity
from slam_core.runtime.stopwatch import Stopwatch
from slam_core.wire.channels import Server
from slam_core.wire.messages import KeyframeAnswer, KeyframeRequest, PoseSigmas, Prior


class Localizable(Protocol):
    """What keeps keyframes in a local frame, and can use the server's answers about them."""

    @property
    def keyframes(self) -> KeyframePoses: ...

    def state(self, keyframe_id: int) -> LocalMapState: ...

    def uncertainty(self, keyframe_id: int) -> Uncertainty | None:
        """The uncertainty of the keyframe's pose, or None if it is not known."""

    def absorb(self, answer: KeyframeAnswer, frame_when_sent: Similarity) -> None:
        """Use an answer. `frame_when_sent` is the `local_from_keyframe` that the request held."""


@dataclass(frozen=True, eq=False)
class KeyframeImage:
    keyframe_id: int
    time_s: float
    image: Image
    camera: Camera
    prior: Prior


@dataclass(frozen=True, eq=False)
class _InFlight:
    keyframe: KeyframeImage
    frame: Similarity
    encode_ms: float


class Uplink:
    def __init__(
        self,
        server: Server,
        client: ClientSettings,
        owner: Localizable,
        *,
        estimate_focal: bool = False,
        metric: bool = False,
        wake: Callable[[], None] = lambda: None,
        settings: LinkSettings | None = None,
    ) -> None:
        """Returns when the first attempt to connect has succeeded or failed, or after `connect_wait_s`.

        `wake` is called from another thread whenever there is a reason to poll.
        """
        settings = settings or LinkSettings()
        self._client = client
        self._owner = owner
        self._estimate_focal = estimate_focal
        self._metric = metric
        self._wake = wake
        self._outbox: Outbox[KeyframeImage] = Outbox(client.pace != "lockstep", settings)
        self._encoder = Encoder(client, settings)
        self._update = LinkUpdate()
        self._events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._session = 0
        """The number of the open session on the server. 0 while there is none."""
        self._requests = 0
        self._sent: deque[int] = deque(maxlen=settings.poses_per_request)
        self._in_flight: _InFlight | None = None
        self._failure: Disconnected | None = None
        """The latest failure, until a keyframe is answered again."""
        self._is_closed = False
        self._link = Link(server, client, settings, self._on_event)
        try:
            if not self._wait_until(lambda: bool(self._session or self._failure), settings.connect_wait_s):
                reason = f"the server at {server.address} does not answer: check its address"
                self._handle(Disconnected(reason))
        except BaseException:
            self._link.close()
            raise

    def offer(self, keyframe: KeyframeImage) -> None:
        urgent = self._owner.state(keyframe.keyframe_id).world_from_local is None
        self._outbox.offer(keyframe, keyframe.time_s, sharpness(keyframe.image), urgent)
        self._note_drift(keyframe.keyframe_id)

    def poll(self) -> None:
        """Hand over the answers that have come, and send what is due. In lockstep, wait for its answer.

        After a timeout lockstep waits no more until an answer comes, or every keyframe would cost a timeout.
        """
        while not self._events.empty():
            self._handle(self._events.get())
        while self._session and (keyframe := self._outbox.take(time.monotonic())):
            self._send(keyframe)
        if self._client.pace != "lockstep" or (self._failure and self._failure.timed_out):
            return
        # The link's own timeout ends this wait, unless the network thread is stuck.
        if not self._wait_until(lambda: self._in_flight is None, self._client.answer_timeout_s + 30):
            raise NetworkError("the link to the server has stopped working: open a new session")

    def settle(self, deadline_s: float) -> None:
        """Send the waiting keyframes and take their answers, until a deadline on the monotonic clock."""
        while not self._is_closed and (left_s := deadline_s - time.monotonic()) > 0:
            if self._session and (keyframe := self._outbox.take(time.monotonic())):
                self._send(keyframe)
            elif self._outbox.is_empty and self._session:
                return
            else:
                self._handle_next(min(left_s, self.idle_s() or left_s))

    def idle_s(self) -> float | None:
        """How long polling can wait, unless `wake` is called. None if it can wait indefinitely."""
        due_s = self._outbox.due_at_s() if self._session else math.inf
        return None if due_s == math.inf else max(due_s - time.monotonic(), 1e-3)

    def take_update(self) -> LinkUpdate:
        update = self._update
        self._update = LinkUpdate()
        return update

    def close(self) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        self._link.close()
        while not self._events.empty():
            self._handle(self._events.get())
        self._session = 0
        self._in_flight = None

    def _on_event(self, event: Event) -> None:
        if not self._is_closed:
            self._events.put(event)
            self._wake()

    def _wait_until(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        deadline_s = time.monotonic() + timeout_s
        while not condition() and (left_s := deadline_s - time.monotonic()) > 0:
            self._handle_next(left_s)
        return condition()

    def _handle_next(self, timeout_s: float) -> None:
        try:
            event = self._events.get(timeout=timeout_s)
        except queue.Empty:
            return
        self._handle(event)

    def _handle(self, event: Event) -> None:
        if isinstance(event, Connected):
            self._session = event.session
            self._sent.clear()
            self._outbox.restart()
            self._encoder.connected(event.round_trip_s)
        elif isinstance(event, Disconnected):
            if not (self._failure and self._failure.reason == event.reason):
                self._update.warnings.append(event.reason)
            self._update.reason = event.reason
            self._failure = event
            self._session = 0
            self._in_flight = None
        elif isinstance(event, Reply):
            self._on_reply(event)
        else:
            self._update.described = event

    def _on_reply(self, reply: Reply) -> None:
        sent = self._in_flight
        assert sent is not None
        answer = reply.answer
        self._in_flight = None
        self._failure = None
        self._encoder.timed(reply.bytes_sent, (reply.round_trip_ms - answer.timings.total_ms) / 1000)
        self._update.round_trips.append(RoundTrip.of(reply, sent.keyframe.time_s, sent.encode_ms))
        self._update.reason = answer.reason
        self._update.coarse = answer.coarse
        if answer.focal_factor:
            self._note_focal(answer.focal_factor * sent.keyframe.camera.focal_px, sent.keyframe.camera)
        self._owner.absorb(answer, sent.frame)
        self._outbox.answered(answer, self._position_sigma(answer.keyframe_id))
        self._note_drift(int(self._owner.keyframes.ids[-1]))

    def _note_focal(self, focal_px: float, sent: Camera) -> None:
        """Pass on the server's estimate. The first one for a calibrated camera overrules the calibration."""
        self._update.focal_px = focal_px
        if not self._estimate_focal:
            self._estimate_focal = True
            self._update.warnings.append(
                f"the images contradict the calibration: their focal length is {focal_px:.0f} px, and not "
                f"{sent.focal_px:.0f}. Calibrate the camera in the mode and at the zoom that it films in"
            )

    def _note_drift(self, keyframe_id: int) -> None:
        keyframes = self._owner.keyframes
        turn_deg = 0.0
        if self._sent and self._sent[-1] in keyframes and keyframe_id in keyframes:
            turn_deg = (keyframes.pose(self._sent[-1]).inverse() @ keyframes.pose(keyframe_id)).angle_deg
        self._outbox.note_sigma(self._position_sigma(keyframe_id) or math.inf, turn_deg)

    def _position_sigma(self, keyframe_id: int) -> float:
        """Zero if it is unknown, or the keyframe is not in the world."""
        known = self._owner.uncertainty(keyframe_id) if keyframe_id in self._owner.keyframes else None
        return known.position_sigma if known and known.anchored_at_s is not None else 0.0

    def _send(self, keyframe: KeyframeImage) -> None:
        keyframes = self._owner.keyframes
        number = keyframe.keyframe_id
        if number not in keyframes:  # It was culled while it waited.
            self._outbox.in_flight = False
            return
        watch = Stopwatch()
        jpeg = self._encoder.encode(
            keyframe.image, keyframe.camera, self._estimate_focal, self._outbox.well_anchored
        )
        self._sent.append(number)
        local_map = keyframes.local_map(number)
        poses = {
            k: keyframes.pose(k) for k in self._sent if k in keyframes and keyframes.local_map(k) == local_map
        }
        self._requests += 1
        world_from_local = self._owner.state(number).world_from_local
        request = KeyframeRequest(
            self._requests, number, local_map, jpeg, poses, world_from_local, keyframe.prior, self._metric
        )
        if world_from_local and (known := self._owner.uncertainty(number)):
            request = replace(request, sigmas=PoseSigmas(known.position_sigma, known.orientation_sigma_deg))
        self._in_flight = _InFlight(keyframe, keyframes.frame(number), watch.lap_ms())
        self._link.send(self._session, request)
