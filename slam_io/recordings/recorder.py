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
_MARK = "session.json"  # Its presence marks a folder as a saved session.
_MASK = "mask.png"
_MAX_QUEUED_FRAMES = 300  # 10 s at 30 fps. If the disk falls further behind, tracking waits for it.
_FAST_PNG = [cv2.IMWRITE_PNG_COMPRESSION, 1, cv2.IMWRITE_PNG_STRATEGY, cv2.IMWRITE_PNG_STRATEGY_RLE]


class Recorder:
    """Writes frames in the TUM layout, on a thread of its own.

    A frame is listed only once its file is whole, so a crash leaves a usable folder. If the disk fills
    up, saving stops and the failure goes to the recording's incidents, so that tracking can finish.
    """

    def __init__(self, folder: Path, recording: Recording) -> None:
        if any(make_folder(folder).iterdir()):
            raise InputError(
                f"{folder} is not empty, and a recording is never overwritten: choose another --record"
            )
        self._folder = folder
        self._in_colour = recording.is_live
        self._incidents = recording.incidents
        self._count = 0
        self._failed = False
        write_json(folder / _MARK, FORMAT.header | {"calibrated": recording.calibrated})
        make_folder(folder / "rgb")
        self._writer = ThreadPoolExecutor(1)
        self._pending = deque[Future[None]]()

    def add(self, frame: Frame) -> None:
        """Save a frame unmasked, and its mask once.

        A file's frames are saved in grey, as the tracker saw them: its decoder's grey differs in rounding
        from grey converted from colour, and a replay would not be exact.
        """
        image = frame.unmasked().colour() if self._in_colour else frame.unmasked().grey()
        self._pending.append(self._writer.submit(self._write, self._count, frame, image))
        self._count += 1
        while self._pending and (self._pending[0].done() or len(self._pending) > _MAX_QUEUED_FRAMES):
            self._pending.popleft().result()

    def close(self) -> None:
        self._writer.shutdown()
        for written in self._pending:
            written.result()

    def _write(self, number: int, frame: Frame, image: Image) -> None:
        if self._failed:
            return
        name = f"rgb/{number:06d}.png"
        try:
            if number == 0:
                write_calibration(self._folder / "camera.yaml", frame.camera)
            if frame.mask and not (self._folder / _MASK).exists():
                frame.mask.write(self._folder / _MASK)
            (self._folder / name).write_bytes(cv2.imencode(".png", image, _FAST_PNG)[1].data)
            with (self._folder / "rgb.txt").open("a") as listing:
                listing.write(f"{frame.time_s!r} {name}\n")
        except OSError as error:
            self._failed = True
            self._incidents.fail(
                InputError(
                    f"only the first {number} frames could be saved in {self._folder} ({error.strerror}): "
                    "free some space, or choose another --record"
                )
            )


def was_calibrated(folder: Path) -> bool:
    """False for a saved session whose camera.yaml holds only the guess that it ran with."""
    if not (path := folder / _MARK).is_file():
        return True
    content = parse_json(read_text(path), path)
    return bool(content.get("calibrated")) if FORMAT.describes(content, folder) else True


def saved_mask(folder: Path) -> Path | None:
    """The mask that a saved session ran with, if it had one."""
    return folder / _MASK if (folder / _MARK).is_file() and (folder / _MASK).is_file() else None
