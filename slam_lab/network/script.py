"""The keyframes of one tracked recording, ready to be replayed as many sessions."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from slam_client.link.encoder import Encoder
from slam_client.playback.pacing import Playback
from slam_client.sessions.session import Session
from slam_client.settings import ClientSettings
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid
from slam_core.runtime.progress import Progress
from slam_core.storage.files import write_bytes
from slam_core.storage.formats import StoredFormat
from slam_core.wire.messages import Jpeg
from slam_io.recordings.recording import Recording

FORMAT = StoredFormat("anchorslam-keyframes", 1)
_LISTING = "keyframes.json"
_MAX_BYTES = 2**30  # Unpacked. A script is held in memory.


@dataclass(frozen=True, eq=False)
class Cue:
    """One keyframe of a load script, with when to send it."""

    time_s: float
    local_map: int
    local_from_camera: Rigid
    image: Jpeg
    reference: Rigid | None = None
    """The true pose in the map's frame."""


def make_script(recording: Recording, progress: Progress, jpeg_bytes: float | None = None) -> list[Cue]:
    """Track the recording once, with no server. Images are encoded as a client with this budget would."""
    first = next(iter(recording))
    encoder = Encoder(ClientSettings())
    images = {}
    encoder.budget_bytes = jpeg_bytes or encoder.budget_bytes
    with Session(first.camera, settings=ClientSettings(pace="lockstep")) as session:
        for frame, image in progress.over(
            Playback(recording, realtime=False), "Tracking once", recording.length
        ):
            before = session.keyframe_count
            session.track(first.camera.fit(image), frame.time_s)
            if session.keyframe_count > before:
                images[frame.time_s] = encoder.encode(image, frame.camera, not recording.calibrated)
        cues = [
            Cue(p.time_s, p.local_map, p.local_from_camera, images[p.time_s])
            for p in session.finish()
            if p.time_s in images
        ]
    if len(cues) < 2:
        raise InputError(
            f"{recording.name} gives {len(cues)} keyframes: use a recording with texture, of a second or more"
        )
    return cues


def with_reference(cues: list[Cue], reference: Trajectory | None) -> list[Cue]:
    if not reference:
        return cues
    cues = [replace(cue, reference=reference.at(cue.time_s)) for cue in cues]
    if not any(cue.reference for cue in cues):
        raise InputError("the reference has no pose at any keyframe's time: check --reference")
    return cues


def to_and_fro(cues: list[Cue], start: int) -> Iterator[tuple[float, Cue]]:
    """Cues for ever, forwards and then backwards so that the path never jumps, with the time of each."""
    order = [*cues, *cues[-2:0:-1]]
    time_s = 0.0
    place = start % len(order)
    while True:
        yield time_s, order[place]
        time_s += abs(order[(place + 1) % len(order)].time_s - order[place].time_s)
        place = (place + 1) % len(order)


def write_script(path: Path, cues: list[Cue]) -> None:
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr(_LISTING, json.dumps(FORMAT.header | {"keyframes": [_entry(cue) for cue in cues]}))
        for number, cue in enumerate(cues):
            archive.writestr(f"{number}.jpg", cue.image.data)
    write_bytes(path, content.getvalue())


def read_script(path: Path) -> list[Cue]:
    with suppress(zipfile.BadZipFile, KeyError, ValueError, TypeError), zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of 1 GiB: use a shorter recording")
        if FORMAT.describes(content := json.loads(archive.read(_LISTING)), path):
            entries = enumerate(content["keyframes"])
            cues = [_cue(entry, archive.read(f"{number}.jpg")) for number, entry in entries]
            if len({cue.time_s for cue in cues}) > 1:  # Otherwise a replay would never advance in time.
                return cues
    raise InputError(f"{path} is not the keyframes.zip of a load test: give that, or a recording")


def _entry(cue: Cue) -> dict[str, object]:
    return {
        "time_s": cue.time_s,
        "local_map": cue.local_map,
        "pose": cue.local_from_camera.matrix.tolist(),
        "camera": asdict(cue.image.camera),
        "estimate_focal": cue.image.estimate_focal,
        "reference": cue.reference and cue.reference.matrix.tolist(),
    }


def _cue(entry: dict[str, Any], jpeg: bytes) -> Cue:
    image = Jpeg(jpeg, Camera.from_dict(entry["camera"]), entry["estimate_focal"])
    reference = Rigid.from_matrix(np.array(entry["reference"])) if entry.get("reference") else None
    return Cue(
        entry["time_s"], entry["local_map"], Rigid.from_matrix(np.array(entry["pose"])), image, reference
    )
