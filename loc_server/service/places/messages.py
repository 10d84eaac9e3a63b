"""The JSON bodies of the routes for places, as docs/scanning.md lists them."""

from typing import Annotated, Literal

from pydantic import Base64Bytes, Field

from loc_server.service.places.place import Place
from loc_server.service.places.scan import Scan
from loc_server.service.places.service import Places
from slam_io.recordings.scans.format import Batch, Entry, FrameEntry, Number, Reading
from slam_io.recordings.scans.reports import Outcome, Step

_Point = tuple[Number, Number, Number]


class PlaceRequest(Entry):
    map: str = ""
    """The place's id or name."""
    name: str = ""
    """For `rename`, and for the scan of a new place."""
    video_bytes: Annotated[int, Field(gt=0)] | None = None


class ScaleRequest(Entry):
    map: str = ""
    points: tuple[_Point, _Point]
    metres: float = Field(gt=0)
    revision: str = ""
    """Of the description in which the points were marked."""


class SentFrame(FrameEntry):
    jpeg: Base64Bytes = Field(exclude=True)


class FramesRequest(Entry):
    frames: list[SentFrame] = Field(default_factory=list, max_length=100)
    motion: list[Reading] = Field(default_factory=list, max_length=10_000)

    def batch(self) -> Batch:
        return Batch(frames=[FrameEntry(**frame.model_dump()) for frame in self.frames], motion=self.motion)


class ScanStatus(Entry):
    id: str
    map: str
    name: str
    """The id and the name of its place."""
    state: Literal["open", "queued", "building", "built", "failed"]
    started_unix_s: float
    frames: int
    filmed_s: float
    last_s: float
    """What is sent next must be later than this."""
    video_bytes: int | None
    video_received: int
    ahead: int
    """The scans before it in the queue."""
    step: Step | None
    outcome: Outcome | None

    @staticmethod
    def of(places: Places, place: Place, scan: Scan) -> "ScanStatus":
        writer = scan.writer
        build = places.builds.running.get(scan)
        state: Literal["open", "queued", "building", "built", "failed"] = "open"
        ahead = 0
        if outcome := scan.outcome:
            state = "built" if outcome.built else "failed"
        elif scan.finished and build:
            state = "building"
        elif scan.finished:
            state = "queued"
            waiting = [other for _, other in places.builds.waiting(places.catalogue.places)]
            ahead = len(places.builds.running) + [*waiting, scan].index(scan)
        return ScanStatus(
            id=scan.id,
            map=place.id,
            name=place.name,
            state=state,
            started_unix_s=writer.header.started_unix_s,
            frames=len(writer.times_s),
            filmed_s=writer.filmed_s(),
            last_s=writer.last_s,
            video_bytes=writer.header.video_bytes,
            video_received=writer.video_received,
            ahead=ahead,
            step=build.step if build else None,
            outcome=outcome,
        )


class PlaceStatus(Entry):
    id: str
    name: str
    served: bool
    """False until it has a map that loads."""
    has_map: bool
    views: int = 0
    metric: bool = False
    scale_sigma: float | None = None
    can_restore: bool
    scans: list[ScanStatus]

    @staticmethod
    def of(places: Places, place: Place, with_scans: bool) -> "PlaceStatus":
        served = places.catalogue.maps.get(place.id)
        status = PlaceStatus(
            id=place.id,
            name=place.name,
            served=served is not None,
            has_map=place.has_map,
            can_restore=place.versions.can_restore,
            scans=[ScanStatus.of(places, place, scan) for scan in place.scans.values() if with_scans],
        )
        if served is None:
            return status
        manifest = served.store.manifest
        frame = manifest.frame
        return status.model_copy(
            update={"views": manifest.views, "metric": frame.metric, "scale_sigma": frame.scale_sigma}
        )
