"""What the link reports to the session: finished requests, warnings and the server's map."""

from __future__ import annotations

from dataclasses import dataclass, field

from slam_client.link.stream import Reply
from slam_core.wire.messages import CoarsePosition, Description

STAGES = ("encode", "upload", "queue", "extract", "match", "register", "download")


@dataclass(frozen=True, slots=True)
class RoundTrip:
    """One request and its answer."""

    time_s: float
    """The keyframe's timestamp."""
    inliers: int
    """Those of the fix. 0 if the keyframe was not localized."""
    refused: bool
    bytes_sent: int
    bytes_received: int
    stages_ms: tuple[float, ...]
    """In the order of `STAGES`. Upload and download are told apart by the two machines' clocks."""
    server_cpu_ms: float

    @staticmethod
    def of(reply: Reply, time_s: float, encode_ms: float) -> RoundTrip:
        answer = reply.answer
        timings = answer.timings
        transit_ms = max(reply.round_trip_ms - timings.total_ms, 0.0)
        upload_ms = min(max(1000 * (timings.received_unix_s - reply.sent_unix_s), 0.0), transit_ms)
        in_server = (timings.queue_ms, timings.extract_ms, timings.match_ms, timings.register_ms)
        stages_ms = (encode_ms, upload_ms, *in_server, transit_ms - upload_ms)
        inliers = answer.fix.inliers if answer.fix else 0
        return RoundTrip(
            time_s, inliers, answer.refused, reply.bytes_sent, reply.bytes_received, stages_ms, timings.cpu_ms
        )

    @property
    def round_trip_ms(self) -> float:
        """From before encoding to the answer."""
        return sum(self.stages_ms)


@dataclass(frozen=True)
class Described:
    """A map's description, and when it was requested on the monotonic clock, which all processes share."""

    description: Description
    asked_at_s: float


@dataclass
class LinkUpdate:
    """Lists hold what has happened since the last update. The rest is None where nothing changed."""

    round_trips: list[RoundTrip] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    reason: str | None = None
    """Why the latest keyframe has no fix. Empty if it has one."""
    described: Described | None = None
    coarse: CoarsePosition | None = None
    focal_px: float | None = None
    """The server's estimate of the focal length, if that was a guess or the images contradict it."""
