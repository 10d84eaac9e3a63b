"""Everything behind the tracker: the mapper and the link to the server."""

from collections.abc import Callable
from dataclasses import dataclass

from slam_client.engines.interface import Setup
from slam_client.engines.slam.settings import SlamEngineSettings
from slam_client.link.updates import LinkUpdate
from slam_client.link.uplink import KeyframeImage, Uplink
from slam_client.mapping.calibration.calibrator import GUESSED_FOCAL_SIGMA
from slam_client.mapping.mapper import Mapper
from slam_client.sparse_map import KeyframePoses, LocalMapState, NewKeyframe, Snapshot
from slam_client.uncertainty import Uncertainty
from slam_core.geometry.transforms import Similarity
from slam_core.wire.messages import KeyframeAnswer


@dataclass(frozen=True, eq=False)
class Update:
    snapshot: Snapshot | None
    link_update: LinkUpdate
    cpu_s: float = 0.0
    """In the update from `finish`: the processor time spent outside the tracker's process."""


class Backend:
    """Runs in the tracker's own thread in lockstep, and else inside a `BackendProcess`."""

    def __init__(
        self, setup: Setup, settings: SlamEngineSettings, wake: Callable[[], None] = lambda: None
    ) -> None:
        self._setup = setup
        self._map_changed = False
        self._warnings: list[str] = []
        self._mapper = Mapper(setup.camera, setup.settings, focal_sigma=_focal_sigma(setup, settings))
        self._uplink = setup.server and Uplink(
            setup.server, setup.settings, self, estimate_focal=not setup.calibrated, wake=wake
        )

    @property
    def keyframes(self) -> KeyframePoses:
        return self._mapper.map.keyframes

    def state(self, keyframe_id: int) -> LocalMapState:
        return self._mapper.map.state(keyframe_id)

    def uncertainty(self, keyframe_id: int) -> Uncertainty | None:
        return self._mapper.uncertainty(keyframe_id)

    def absorb(self, answer: KeyframeAnswer, frame_when_sent: Similarity) -> None:
        self._mapper.absorb(answer, frame_when_sent)
        self._map_changed |= answer.fix is not None  # Even one that is rejected changes the uncertainty.

    def submit(self, keyframe: NewKeyframe) -> None:
        if keyframe.camera != self._mapper.map.given:  # The focal length was corrected: start a new map.
            self._mapper = Mapper(keyframe.camera, self._setup.settings)
        self._mapper.insert(keyframe)
        self._collect_warnings(is_final=False)
        self._map_changed = True
        if self._uplink:
            self._uplink.offer(
                KeyframeImage(keyframe.id, keyframe.time_s, keyframe.image, keyframe.camera, keyframe.prior)
            )

    def updates(self) -> list[Update]:
        if self._uplink:
            self._uplink.poll()
        return self._take_updates()

    def idle_s(self) -> float | None:
        return self._uplink.idle_s() if self._uplink else None

    def settle(self, deadline_s: float) -> list[Update]:
        if self._uplink:
            self._uplink.settle(deadline_s)
        return self._take_updates()

    def finish(self) -> list[Update]:
        """The last update has the final map."""
        self.close()
        snapshot = self._mapper.finish()
        self._collect_warnings(is_final=True)
        return [Update(snapshot, self._take_link_update())]

    def close(self) -> None:
        if self._uplink:
            self._uplink.close()

    def _take_updates(self) -> list[Update]:
        update = Update(self._mapper.snapshot() if self._map_changed else None, self._take_link_update())
        self._map_changed = False
        return [update] if update.snapshot or update.link_update != LinkUpdate() else []

    def _take_link_update(self) -> LinkUpdate:
        update = self._uplink.take_update() if self._uplink else LinkUpdate()
        update.warnings += self._warnings
        self._warnings = []
        return update

    def _collect_warnings(self, is_final: bool) -> None:
        width = self._setup.camera.width
        self._warnings += self._mapper.take_warnings((self._setup.source_width or width) / width, is_final)


def _focal_sigma(setup: Setup, settings: SlamEngineSettings) -> float:
    """The mapper's relative prior on the focal length. Zero holds it, and leaves testing it to a server."""
    if setup.server:
        return 0.0
    if not setup.calibrated:
        return GUESSED_FOCAL_SIGMA
    return settings.nominal_focal_sigma if setup.camera.is_pinhole else settings.measured_focal_sigma
