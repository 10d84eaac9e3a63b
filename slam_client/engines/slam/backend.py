"""Everything behind the tracker: the mapper and the link to the server."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from slam_client.engines.interface import Setup
from slam_client.link.updates import LinkUpdate
from slam_client.link.uplink import KeyframeImage, Uplink
from slam_client.mapping.mapper import GUESSED_FOCAL_SIGMA, Mapper
from slam_client.sparse_map import KeyframePoses, LocalMapState, NewKeyframe, Snapshot
from slam_client.uncertainty import Uncertainty
from slam_core.geometry.transforms import Similarity
from slam_core.maps.annotations import Annotation
from slam_core.wire.messages import KeyframeAnswer

_NOMINAL_FOCAL_SIGMA = (
    0.02  # Autofocus changes it by as much, and 2% can cost a tenth of the scale in one turn.
)


@dataclass(frozen=True, eq=False)
class Update:
    snapshot: Snapshot | None
    link_update: LinkUpdate
    cpu_s: float = 0.0
    """In the last update: the processor time spent outside the tracker's process."""
    last: bool = False


class Backend:
    """Mapper and uplink: in the tracker's own thread in lockstep, and else in a `BackendProcess`."""

    def __init__(self, setup: Setup, wake: Callable[[], None] = lambda: None) -> None:
        self._setup, self._changed = setup, False
        self._mapper = Mapper(setup.camera, setup.settings, focal_sigma=_focal_sigma(setup))
        self._uplink = setup.server and Uplink(
            setup.server, setup.settings, estimate_focal=not setup.calibrated, wake=wake
        )
        if self._uplink:
            self._uplink.await_connection(self)

    @property
    def keyframes(self) -> KeyframePoses:
        return self._mapper.map.keyframes

    def state(self, keyframe_id: int) -> LocalMapState:
        return self._mapper.map.state(keyframe_id)

    def uncertainty(self, keyframe_id: int) -> Uncertainty | None:
        return self._mapper.uncertainty(keyframe_id)

    def absorb(self, answer: KeyframeAnswer, frame_when_sent: Similarity) -> None:
        self._mapper.absorb(answer, frame_when_sent)
        self._changed |= answer.fix is not None  # Even one that is rejected changes the uncertainty.

    def submit(self, work: NewKeyframe | Annotation) -> None:
        if isinstance(work, NewKeyframe):
            self._insert(work)
        elif self._uplink:
            self._uplink.annotate(work)

    def updates(self) -> list[Update]:
        if self._uplink:
            self._uplink.poll(self)
        update = Update(self._mapper.snapshot() if self._changed else None, self._link_updates())
        self._changed = False
        return [update] if update.snapshot or update.link_update != LinkUpdate() else []

    def idle_s(self) -> float | None:
        return self._uplink.idle_s() if self._uplink else None

    def finish(self) -> list[Update]:
        if self._uplink:
            self._uplink.close(self)
        return [Update(self._mapper.finish(), self._link_updates(), last=True)]

    def close(self) -> None:
        if self._uplink:
            self._uplink.close(self)

    def _insert(self, keyframe: NewKeyframe) -> None:
        if keyframe.camera != self._mapper.map.given:
            self._mapper = Mapper(keyframe.camera, self._setup.settings)
        self._mapper.insert(keyframe)
        self._changed = True
        if self._uplink:
            self._uplink.offer(
                KeyframeImage(keyframe.id, keyframe.time_s, keyframe.image, keyframe.camera, keyframe.prior),
                self,
            )

    def _link_updates(self) -> LinkUpdate:
        return self._uplink.take_link_updates() if self._uplink else LinkUpdate()


def _focal_sigma(setup: Setup) -> float:
    """How far the mapper may doubt the focal length. A server or a measured lens knows it better."""
    if setup.server or not setup.camera.is_pinhole:
        return 0.0
    return _NOMINAL_FOCAL_SIGMA if setup.calibrated else GUESSED_FOCAL_SIGMA
