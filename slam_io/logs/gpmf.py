"""GPS in GoPro's metadata track, GPMF.

A payload covers about a second of video. It is a tree of items, each with a four-letter key, a
type, the size of a sample and their count, all big-endian and padded to four bytes.
"""

import contextlib
import struct
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

import numpy as np

from slam_core.arrays import Floats
from slam_core.earth.geodesy import Heights

_HEADER = struct.Struct(">4scBH")
_GPS9 = np.dtype([("values", ">i4", 7), ("flags", ">u2", 2)])
_YEAR_2000_S = 946_684_800  # As a Unix time.
_MAX_DOP = 10.0  # Dilution of precision. GoPro calls under 5 good, and writes 99.99 without a fix.
_METRES_PER_DOP = 3.0  # A consumer receiver's range error, which turns DOP into an accuracy.

Payload = tuple[float, float, bytes]
"""One packet of a video's data track: its start and duration in seconds, and its bytes."""


def parse_gpmf(payloads: Iterable[Payload]) -> tuple[Floats, Heights, float | None]:
    """The fixes, what their heights are above, and the Unix time at the video's time zero.

    Rows are video time, latitude, longitude, height and accuracy. Damaged payloads are passed over.
    """
    blocks = [np.empty((0, 5))]
    zeros_s = []
    above_sea = False
    for start_s, length_s, data in payloads:
        streams = [
            dict(_items(stream)) for device in _named(data, b"DEVC") for stream in _named(device, b"STRM")
        ]
        for stream in ([s for s in streams if b"GPS9" in s] or [s for s in streams if b"GPS5" in s])[:1]:
            with contextlib.suppress(ValueError, KeyError):
                samples, utc_s = _gps9(stream) if b"GPS9" in stream else _gps5(stream)
                latitude, longitude, height_m, dop, fix = samples.T
                times_s = start_s + length_s * np.arange(len(samples)) / max(len(samples), 1)
                heights_m = np.where(fix >= 3, height_m, np.nan)  # A fix of type 2 is two-dimensional.
                accuracies_m = _METRES_PER_DOP * np.maximum(dop, 1)
                rows = np.column_stack([times_s, latitude, longitude, heights_m, accuracies_m])
                blocks.append(rows[good := (fix >= 2) & (dop <= _MAX_DOP)])
                zeros_s += [utc_s - start_s] if good[:1].any() else []
                above_sea |= stream.get(b"GPSA", b"").startswith(b"MSLV")
    zero_s = float(np.median(zeros_s)) if zeros_s else None
    return np.vstack(blocks), "sea level" if above_sea else "ellipsoid", zero_s


def _items(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    place = 0
    while place + _HEADER.size <= len(data):
        key, _, size, count = _HEADER.unpack_from(data, place)
        place += _HEADER.size
        yield key, data[place : place + size * count]
        place += (size * count + 3) // 4 * 4


def _named(data: bytes, wanted: bytes) -> Iterator[bytes]:
    return (value for key, value in _items(data) if key == wanted)


def _scaled(values: Floats, stream: dict[bytes, bytes]) -> Floats:
    divisors = np.frombuffer(stream[b"SCAL"], ">i4")
    if not (len(values) and divisors.all()):
        raise ValueError("no samples, or a scale of zero")
    return np.asarray(values / divisors)


def _gps5(stream: dict[bytes, bytes]) -> tuple[Floats, float]:
    """A GPS5 stream's samples and time. One fix type and precision hold for the whole payload."""
    samples = _scaled(np.frombuffer(stream[b"GPS5"], ">i4").reshape(-1, 5), stream)
    samples[:, 3] = int.from_bytes(stream.get(b"GPSP", b"")[:2]) / 100
    samples[:, 4] = int.from_bytes(stream.get(b"GPSF", b"\3")[:4])
    moment = datetime.strptime(stream[b"GPSU"].decode().strip("\0"), "%y%m%d%H%M%S.%f")
    return samples, moment.replace(tzinfo=UTC).timestamp()


def _gps9(stream: dict[bytes, bytes]) -> tuple[Floats, float]:
    """A sample is a position, two speeds, days since 2000, seconds of the day, precision and fix type."""
    records = np.frombuffer(stream[b"GPS9"], _GPS9)
    samples = _scaled(np.column_stack([records["values"], records["flags"]]), stream)
    return samples[:, [0, 1, 2, 7, 8]], _YEAR_2000_S + 86_400 * samples[0, 5] + samples[0, 6]
