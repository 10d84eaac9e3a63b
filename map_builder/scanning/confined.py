"""A scan as a recording whose pictures come from the confined decoder."""

import os
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from pydantic import ValidationError

from map_builder.scanning.messages import Message, Picture
from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.runtime.children import module_command, module_path
from slam_core.runtime.progress import SILENT, Progress
from slam_io.recordings.recording import WORKING_PIXELS, Frame, Recording
from slam_io.recordings.scans.reading import attach_sensors

_MAX_LINE_BYTES = 2**16
_MAX_PIXELS = 2 * WORKING_PIXELS  # With room for rounding.
_INHERITED = ("LD_LIBRARY_PATH", "PYTHONHOME")  # The rest of the environment may hold secrets.
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}  # Or importing would start threads.
_BROKEN = "the scan cannot be decoded: check that the file plays, or scan again"


def open_confined(scan: Path, max_s: float, progress: Progress) -> Recording:
    """Open a scan, which may still be arriving. Its sensors are attached once its frames have all been read.

    Each pass over the frames runs a decoder. The first is started here, as it also describes the recording.
    """
    unused = [_decoded(scan, max_s, progress)]
    opened = next(unused[0])[0].opened
    if opened is None:
        raise InputError(_BROKEN)

    def frames() -> Iterator[Frame]:
        for message, pixels in unused.pop() if unused else _decoded(scan, max_s, SILENT):
            if message.picture:
                yield _frame(message.picture, pixels)
        attach_sensors(recording, scan)

    recording = Recording(
        str(scan), frames, opened.length, opened.calibrated, heights=opened.heights, is_video=True
    )
    return recording


def _decoded(scan: Path, max_s: float, progress: Progress) -> Iterator[tuple[Message, bytes]]:
    """Run a decoder, and yield its messages with their pixels. Its notes are passed on, and errors raised."""
    command = module_command("map_builder.scanning.decoder", scan, max_s)
    inherited = {name: os.environ[name] for name in _INHERITED if name in os.environ}
    environment = inherited | _ONE_THREAD | module_path()
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment) as decoder:
        assert decoder.stdout
        try:
            while not (received := _receive(decoder.stdout))[0].ended:
                if error := received[0].error:
                    raise InputError(error)
                if note := received[0].note:
                    progress.note(note)
                else:
                    yield received
        finally:
            decoder.kill()


def _receive(pipe: IO[bytes]) -> tuple[Message, bytes]:
    try:
        message = Message.model_validate_json(pipe.readline(_MAX_LINE_BYTES))
    except ValidationError:
        raise InputError(_BROKEN) from None
    count = message.picture.camera.width * message.picture.camera.height if message.picture else 0
    if count > _MAX_PIXELS or len(pixels := pipe.read(3 * count)) < 3 * count:
        raise InputError(_BROKEN)
    return message, pixels


def _frame(picture: Picture, pixels: bytes) -> Frame:
    image = np.frombuffer(bytearray(pixels), np.uint8).reshape(picture.camera.height, picture.camera.width, 3)
    return Frame(**dict(picture), decode=partial(_itself, image))


def _itself(image: Image, colour: bool) -> Image:
    return image
