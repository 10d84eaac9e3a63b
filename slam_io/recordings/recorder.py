"""Saving the frames that a session saw, without loss, as a folder that `track` takes again."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import cv2

from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.storage.files import make_folder, write_json
from slam_core.storage.formats import StoredFormat
from slam_core.storage.reading import parse_json, read_text
from slam_io.calibration.files import write_calibration
from slam_io.recordings.recording import Frame, Recording

FORMAT = StoredFormat("anchorslam-session", 1)
_MARK, _MASK = "session.json", "mask.png"
_MAX_BEHIND = 300
_FAST_PNG = [cv2.IMWRITE_PNG_COMPRESSION, 1, cv2.IMWRITE_PNG_STRATEGY, cv2.IMWRITE_PNG_STRATEGY_RLE]


class Recorder:
    """Writes the TUM layout. A frame is listed once its file is whole, so a crash leaves a usable folder."""

    def __init__(self, folder: Path, recording: Recording) -> None:
        if any(make_folder(folder).iterdir()):
            raise InputError(
                f"{folder} is not empty, and a recording is never overwritten: choose another --record"
            )
        self._folder, self._in_colour, self._count = folder, recording.is_live, 0
        write_json(folder / _MARK, FORMAT.header | {"calibrated": recording.calibrated})
        make_folder(folder / "rgb")
        self._writer, self._pending = ThreadPoolExecutor(1), deque[Future[None]]()

    def add(self, frame: Frame) -> None:
        """Save a frame unmasked, and its mask once.

        Of a file the grey picture is kept, as one made from the colour picture may differ in rounding.
        """
        if self._count == 0:
            write_calibration(self._folder / "camera.yaml", frame.camera)
        if frame.mask and not (self._folder / _MASK).exists():
            frame.mask.write(self._folder / _MASK)
        image = frame.unmasked().colour() if self._in_colour else frame.unmasked().grey()
        self._pending.append(
            self._writer.submit(self._write, f"rgb/{self._count:06d}.png", frame.time_s, image)
        )
        self._count += 1
        while self._pending and (self._pending[0].done() or len(self._pending) > _MAX_BEHIND):
            self._pending.popleft().result()

    def close(self) -> None:
        self._writer.shutdown()
        for written in self._pending:
            written.result()

    def _write(self, name: str, time_s: float, image: Image) -> None:
        cv2.imencode(".png", image, _FAST_PNG)[1].tofile(self._folder / name)
        with (self._folder / "rgb.txt").open("a") as listing:
            listing.write(f"{time_s!r} {name}\n")


def was_calibrated(folder: Path) -> bool:
    """False for a saved session whose camera.yaml holds only the guess that it ran with."""
    if not (path := folder / _MARK).is_file():
        return True
    content = parse_json(read_text(path), path)
    return bool(content.get("calibrated")) if FORMAT.describes(content, folder) else True


def saved_mask(folder: Path) -> Path | None:
    """The mask that a saved session ran with, if it had one."""
    return folder / _MASK if (folder / _MARK).is_file() and (folder / _MASK).is_file() else None
