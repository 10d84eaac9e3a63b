"""What the tracker's process sends to the display's."""

from __future__ import annotations

from dataclasses import dataclass

from slam_client.engines.interface import LocalScene
from slam_client.link.updates import RoundTrip
from slam_client.sessions.session import Estimate
from slam_core.arrays import Image
from slam_core.geometry.camera import Camera
from slam_core.maps.annotations import Annotation
from slam_core.wire.messages import Description


@dataclass(frozen=True, eq=False)
class DisplayFrame:
    """One frame. The last three fields are None while the display's copies are up to date."""

    image: Image
    camera: Camera
    estimate: Estimate
    round_trips: list[RoundTrip]
    scenery: LocalScene | None
    annotations: list[Annotation] | None
    description: Description | None
