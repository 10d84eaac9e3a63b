"""Videos for a browser's fake camera whose frames carry their numbers, and what the page made of each."""

import base64
import json
from collections.abc import Iterable
from pathlib import Path

import cv2
import numpy as np

from slam_core.arrays import Image
from slam_lab.web.page import OpenPage
from slam_lab.web.replay import Tracked

RECORDER = Path(__file__).with_name("recorder.js").read_text()
"""A script for `Browser.open`, which keeps every frame's number and result in `window.shown`."""

_BITS = 12
_BIT_PX = 4


def write_video(path: Path, pictures: Iterable[Image], rate: int = 30) -> Path:
    """Write BGR pictures as y4m, each with its number in binary along the top left edge."""
    with path.open("wb") as video:
        for number, picture in enumerate(pictures):
            if number == 0:
                video.write(
                    f"YUV4MPEG2 W{picture.shape[1]} H{picture.shape[0]} F{rate}:1 Ip C420jpeg\n".encode()
                )
            video.write(
                b"FRAME\n" + cv2.cvtColor(_stamped(picture, number), cv2.COLOR_BGR2YUV_I420).tobytes()
            )
    return path


def canvas_camera(pictures: Iterable[Image], rate: float | None = None) -> str:
    """A script that plays the pictures, numbered, as the page's camera. With no rate, none is dropped."""
    encoded = (cv2.imencode(".jpg", _stamped(picture, number))[1] for number, picture in enumerate(pictures))
    camera = {"jpegs": [base64.b64encode(jpeg.tobytes()).decode() for jpeg in encoded], "rate": rate}
    player = Path(__file__).with_name("canvas_camera.js").read_text()
    return f"window.canvasCamera = {json.dumps(camera)}; {{ {player} }}"


def shown_frames(page: OpenPage) -> list[tuple[int, float, Tracked]]:
    """The number, the time in seconds and the result of each frame that the page has shown."""
    return [(entry["number"], entry["timeS"], Tracked.of(entry)) for entry in page.evaluate("shown")]


def _stamped(picture: Image, number: int) -> Image:
    stamped = picture.copy()
    bits = number >> np.arange(_BITS) & 1
    stamped[:_BIT_PX, : _BITS * _BIT_PX] = np.repeat(255 * bits, _BIT_PX)[:, None]
    return stamped
