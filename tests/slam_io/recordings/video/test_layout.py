import struct
from fractions import Fraction

import numpy as np
import pytest

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_io.calibration.files import write_calibration
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import gradient, only_frame, unlike, write_video

PICTURE = gradient()


@pytest.mark.parametrize(
    ("matrix", "shown"),
    [
        ((-1, 0, 0, 1), PICTURE[:, ::-1]),
        ((1, 0, 0, -1), PICTURE[::-1]),
        ((0, 1, 1, 0), PICTURE.transpose(1, 0, 2)),
        ((0, 1, -1, 0), np.rot90(PICTURE, -1)),
    ],
)
def test_a_videos_display_matrix(tmp_path, matrix, shown):
    a, b, c, d = (value << 16 for value in matrix)
    path = write_video(
        tmp_path / "a.mp4",
        [PICTURE],
        prepare=lambda s: s.set_display_matrix([a, b, 0, c, d, 0, 0, 0, 1 << 30]),
    )
    assert unlike(only_frame(path).colour(), shown) < 4


def test_pixels_that_are_not_square(tmp_path):
    path = write_video(
        tmp_path / "a.mp4",
        [PICTURE],
        prepare=lambda s: setattr(s.codec_context, "sample_aspect_ratio", Fraction(3, 2)),
    )
    assert only_frame(path).grey().shape == (48, 96)
    for camera in (Camera(64, 48, 60, 90, 31.5, 23.5), Camera.centred(96, 48, 90)):
        write_calibration(tmp_path / "camera.yaml", camera)
        assert only_frame(path, tmp_path / "camera.yaml").camera == Camera.centred(96, 48, 90)


def box(name, *parts):
    return struct.pack(">I4s", 8 + sum(map(len, parts)), name) + b"".join(parts)


def with_box(path, added):
    """Put a box into the video's sample description, which follows the media data in the file."""
    data = bytearray(path.read_bytes())
    place = data.index(b"moov") - 4
    for name in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"):
        place = data.index(name, place) - 4
        size = int.from_bytes(data[place : place + 4])
        data[place : place + 4] = (size + len(added)).to_bytes(4)
    path.write_bytes(data[: place + size] + added + data[place + size :])
    return path


def test_a_clean_aperture_is_cropped_to(tmp_path):
    aperture = box(b"clap", struct.pack(">8i", 48, 1, 40, 1, 4, 1, 0, 1))
    frame = only_frame(with_box(write_video(tmp_path / "a.mp4", [PICTURE]), aperture))
    assert frame.size == (48, 40) and unlike(frame.colour(), PICTURE[4:44, 12:60]) < 3


@pytest.mark.parametrize(
    ("added", "message"),
    [
        (
            box(
                b"sv3d",
                box(b"svhd", bytes(5)),
                box(b"proj", box(b"prhd", bytes(16)), box(b"equi", bytes(20))),
            ),
            "360°",
        ),
        (box(b"st3d", bytes(4), b"\2"), "stereo"),
    ],
    ids=["spherical", "stereo"],
)
def test_a_video_that_is_not_one_cameras_is_refused(tmp_path, added, message):
    with pytest.raises(InputError, match=message):
        open_recording(with_box(write_video(tmp_path / "a.mp4", [PICTURE]), added))
