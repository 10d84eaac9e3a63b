"""A client of the routes for places, which sends a recording as the scanning page would."""

import base64
import http.client
import json
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import cv2

from slam_core.errors import NetworkError
from slam_io.recordings.recording import Frame

_BATCH_FRAMES = 10
_POLL_S = 0.1
_PATIENCE_S = 900.0  # It only keeps a failure from hanging. The very first build compiles inner loops.


class RefusedError(NetworkError):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(f"{status}: {message}")
        self.status = status


@dataclass(frozen=True)
class PlacesClient:
    address: str
    """Of a `--web` port without TLS."""
    token: str

    def call(self, route: str, content: bytes | None = None, **message: object) -> Any:
        """Send bytes, or else the message as JSON. The answer is parsed, unless it is a picture."""
        with closing(http.client.HTTPConnection(self.address, timeout=_PATIENCE_S)) as connection:
            body = json.dumps(message) if content is None else content
            connection.request("POST", f"/v1/{route}", body, {"Authorization": f"Bearer {self.token}"})
            response = connection.getresponse()
            answer = response.read()
        if response.status != 200:
            raise RefusedError(response.status, json.loads(answer)["error"])
        return answer if response.headers.get_content_type() == "image/jpeg" else json.loads(answer)

    def send(self, scan_id: str, frames: Sequence[Frame]) -> None:
        for start in range(0, len(frames), _BATCH_FRAMES):
            self.call(f"scans/{scan_id}/frames", frames=list(map(sent_frame, frames[start:][:_BATCH_FRAMES])))

    def scan(self, frames: Sequence[Frame], **place: str) -> str:
        """Send and finish a scan of the place `map`, or of a new one with a `name`. Returns the scan's id."""
        scan_id: str = self.call("scans", None, **place)["id"]
        self.send(scan_id, frames)
        self.call(f"scans/{scan_id}/finish")
        return scan_id

    def until(self, scan_id: str, holds: Callable[[Any], object] = lambda scan: scan["outcome"]) -> Any:
        """The scan's status, once the condition holds. By default that is once it has an outcome."""
        deadline_s = time.monotonic() + _PATIENCE_S
        while not holds(status := self.call(f"scans/{scan_id}")):
            if time.monotonic() > deadline_s:
                raise NetworkError(f"the scan got no further than {status}: see the server's log")
            time.sleep(_POLL_S)
        return status


def sent_frame(frame: Frame) -> dict[str, object]:
    """A frame as the page sends it when it has no WebXR, and so no calibration."""
    jpeg = cv2.imencode(".jpg", frame.colour(), [cv2.IMWRITE_JPEG_QUALITY, 85])[1].tobytes()
    size = {"width": frame.camera.width, "height": frame.camera.height}
    return {"timeS": frame.time_s, **size, "jpeg": base64.b64encode(jpeg).decode()}
