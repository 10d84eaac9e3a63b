"""The page's tracker under Node, on frames from a file and in simulated time."""

from __future__ import annotations

import json
import subprocess
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from slam_core.arrays import Floats, Image
from slam_core.geometry.transforms import Rigid

_SENT_PIXELS = 200_000  # The size and JPEG quality of the page's keyframes on a quick link.
_QUALITY = 80
_TIMEOUT_S = 1800.0  # It only keeps a failure from hanging.


@dataclass(frozen=True, eq=False)
class Picture:
    grey: Image
    time_s: float
    attitude: Floats | None = None
    """The gyroscope's rotation from the camera to a fixed frame."""


@dataclass(frozen=True, eq=False)
class Tracked:
    """What the page made of one frame."""

    state: str
    pose: Rigid | None
    sigma: float | None
    track_ms: float

    @staticmethod
    def of(entry: dict[str, Any]) -> Tracked:
        pose = entry["pose"] and Rigid.from_quaternion(entry["pose"][3:], entry["pose"][:3])
        return Tracked(entry["state"], pose, entry["sigma"], entry["trackMs"])


def replay(
    pictures: Iterable[Picture],
    address: str,
    delay_s: float = 0.15,
    outage_s: tuple[float, float] = (0.0, 0.0),
    focal: float | None = None,
) -> list[Tracked]:
    """Track the pictures against the `--web` port. Answers take `delay_s`, and none comes in the outage."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        job = {"root": f"http://{address}/", "delayS": delay_s, "outageS": outage_s, "focal": focal}
        (folder / "job.json").write_text(json.dumps(job | _write_frames(pictures, folder)))
        command = ["node", Path(__file__).with_suffix(".js"), folder / "job.json"]
        printed = subprocess.run(
            list(map(str, command)), stdout=subprocess.PIPE, check=True, timeout=_TIMEOUT_S
        ).stdout
    return [Tracked.of(json.loads(line)) for line in printed.splitlines()]


def errors(tracked: Iterable[Tracked], truth: Iterable[Rigid]) -> Floats:
    """Rows of the error in position and in degrees. Both are infinite for a frame without a pose."""
    gaps = [frame.pose and true.inverse() @ frame.pose for frame, true in zip(tracked, truth, strict=True)]
    rows = [(np.linalg.norm(gap.translation), gap.angle_deg) if gap else (np.inf, np.inf) for gap in gaps]
    return np.array(rows)


def _write_frames(pictures: Iterable[Picture], folder: Path) -> dict[str, object]:
    """Node has no JPEG encoder, so every frame is also written as the keyframe that it might become."""
    frames = []
    with (folder / "pixels").open("wb") as pixels:
        for number, picture in enumerate(pictures):
            height, width = picture.grey.shape
            pixels.write(picture.grey.tobytes())
            factor = min(1.0, (_SENT_PIXELS / picture.grey.size) ** 0.5)
            size = (int(width * factor + 0.5), int(height * factor + 0.5))
            small = cv2.resize(picture.grey, size, interpolation=cv2.INTER_AREA)
            cv2.imwrite(jpeg := str(folder / f"{number}.jpg"), small, [cv2.IMWRITE_JPEG_QUALITY, _QUALITY])
            attitude = None if picture.attitude is None else picture.attitude.ravel().tolist()
            frame = {"width": width, "height": height, "timeS": picture.time_s}
            frames.append(frame | {"attitude": attitude, "jpeg": jpeg})
    return {"pixels": str(folder / "pixels"), "frames": frames}
