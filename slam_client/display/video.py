"""Writing frames to an H.264 file, each at its own time."""

from fractions import Fraction
from pathlib import Path

import av

from slam_core.arrays import Image

_TICK = Fraction(1, 90_000)  # MPEG's usual time base, in seconds.


class VideoWriter:
    def __init__(self, path: Path, width: int, height: int) -> None:
        self._container = av.open(str(path.resolve()), "w", format="mp4")
        self._stream = self._container.add_stream(
            "libx264", rate=30, options={"preset": "ultrafast", "crf": "24"}
        )
        self._stream.width, self._stream.height = width // 2 * 2, height // 2 * 2  # As H.264 needs.
        self._stream.pix_fmt = "yuv420p"
        self._stream.thread_count = 1
        self._stream.time_base = self._stream.codec_context.time_base = _TICK
        self._first_s: float | None = None

    def write(self, image: Image, time_s: float) -> None:
        self._first_s = time_s if self._first_s is None else self._first_s
        frame = av.VideoFrame.from_ndarray(image[: self._stream.height, : self._stream.width].copy(), "bgr24")
        frame.pts = round((time_s - self._first_s) / _TICK)
        frame.time_base = _TICK
        self._container.mux(self._stream.encode(frame))

    def close(self) -> None:
        self._container.mux(self._stream.encode(None))
        self._container.close()
