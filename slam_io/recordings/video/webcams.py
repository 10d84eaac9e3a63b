"""Cameras attached to this machine: reading their pictures through OpenCV, and naming why one gives none."""

import errno
import os
import sys
from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path

import cv2

from slam_io.recordings.video.connection import Picture, SourceError

DEVICE_FOLDER = Path("/dev")


@dataclass(frozen=True)
class Webcam:
    device: str
    """A number, or a path such as /dev/video0."""
    size: tuple[int, int] | None = None
    """The width and height to ask for."""

    @property
    def name(self) -> str:
        return f"camera {self.device}"

    def pictures(self) -> Generator[Picture, None, None]:
        """The pictures until the device fails. It always ends with a `SourceError` that says why."""
        capture = (
            cv2.VideoCapture(int(self.device)) if self.device.isdigit() else cv2.VideoCapture(self.device)
        )
        try:
            if self.size:
                capture.set(cv2.CAP_PROP_FRAME_WIDTH, self.size[0])
                capture.set(cv2.CAP_PROP_FRAME_HEIGHT, self.size[1])
            while (grabbed := capture.read())[0]:
                image = grabbed[1]
                yield Picture((image.shape[1], image.shape[0]), image.view)
        finally:
            capture.release()
        raise SourceError(f"{self.name} {self._cause()}")

    def _cause(self) -> str:
        """OpenCV never says why a capture fails, so the device file is opened to get the system's reason."""
        if sys.platform != "linux":
            return (
                "gives no picture: check its number, that this terminal may use it, and that it is not in use"
            )
        path = DEVICE_FOLDER / f"video{int(self.device)}" if self.device.isdigit() else Path(self.device)
        try:
            os.close(os.open(path, os.O_RDWR | os.O_NONBLOCK))
        except FileNotFoundError:
            others = ", ".join(map(str, sorted(DEVICE_FOLDER.glob("video[0-9]*"))))
            remedy = f"plug it in, or give one of {others}" if others else "plug it in. No camera was found"
            return f"is not connected, as {path} does not exist: {remedy}"
        except PermissionError:
            return f"may not be opened (permission denied on {path}): add your user to the video group"
        except OSError as error:
            if error.errno == errno.EBUSY:
                return f"is busy: close the program that uses it, which `fuser {path}` names"
            return f"cannot be opened ({error.strerror}): unplug it, and plug it in again"
        # Video4Linux lets several programs open a device, but only one read from it.
        return (
            f"opens but gives no picture, so it is busy or is a metadata device: close the program that uses "
            f"it, which `fuser {path}` names, or try another number"
        )
