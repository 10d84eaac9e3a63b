"""Small inputs for the tests of the readers."""

from fractions import Fraction

import av
import numpy as np

from slam_core.runtime.progress import Progress


class Notes(Progress):
    def __init__(self):
        self.notes = []

    def note(self, message):
        self.notes.append(message)

    @property
    def text(self):
        return "\n".join(self.notes)


def numbered(count):
    """Pictures whose grey level is 20 times their number."""
    return [np.full((64, 96, 3), 20 * number % 256, np.uint8) for number in range(count)]


def write_video(path, pictures, rate=10, first_pts=0, tags=None, prepare=lambda stream: None):
    with av.open(str(path), "w", options={"movflags": "use_metadata_tags"}) as container:
        container.metadata.update(tags or {})
        stream = container.add_stream("libx264", rate=rate, options={"crf": "12", "preset": "ultrafast"})
        stream.height, stream.width = pictures[0].shape[:2]
        prepare(stream)
        for number, picture in enumerate(pictures):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), "bgr24")
            frame.pts, frame.time_base = number + first_pts, Fraction(1, rate)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path
