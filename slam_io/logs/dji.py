"""GPS in the subtitles that DJI's drones write, beside a video or inside it."""

import math
import re
from collections.abc import Iterable

import numpy as np

from slam_core.arrays import Floats

_NUMBER = r"([+-]?\d{1,9}(?:\.\d{1,20})?)"
_CUE = re.compile(r"(\d{1,2}):(\d\d):(\d\d)[,.](\d{1,3}) {0,3}-->")
# Some models write "longtitude".
_NAMED = re.compile(rf"latitude ?: ?{_NUMBER}\W{{1,6}}longt?itude ?: ?{_NUMBER}", re.IGNORECASE)
_TUPLE = re.compile(rf"\b(?:GPS|RTK) ?\( ?{_NUMBER}, ?{_NUMBER}(, ?[\d.+-]{{1,12}}M\))?", re.IGNORECASE)
# The names of heights, best first. All are barometric. The third number of GPS(a, b, c) is mostly no height.
_HEIGHTS = [
    re.compile(rf"\b{name} ?[:=( ] ?{_NUMBER}", re.IGNORECASE)
    for name in ("abs_alt", "altitude", "barometer", "rel_alt", "Hb?")
]

Cue = tuple[float, str]
"""The video's time, and the text shown from then on."""


def srt_cues(text: str) -> list[Cue]:
    """The cues of a SubRip file."""
    parts = _CUE.split(text)[1:]
    return [
        (3600 * int(hours) + 60 * int(minutes) + float(f"{seconds}.{fraction}"), shown)
        for hours, minutes, seconds, fraction, shown in zip(*(parts[n::5] for n in range(5)), strict=True)
    ]


def parse_dji(cues: Iterable[Cue]) -> Floats:
    """Rows of video time, latitude, longitude, height and 0 for the unknown accuracy.

    A fix is repeated for every frame until the next arrives. Repeats are dropped, but for one each second
    and the last cue.
    """
    rows = np.array(
        [(time_s, *place, _height_m(text), 0) for time_s, text in cues if (place := _place(text))]
    ).reshape(-1, 5)
    fresh = np.ones(len(rows), bool)
    repeats = (np.diff(rows[:, 1:3], axis=0) == 0).all(axis=1) & (np.diff(np.floor(rows[:, 0])) == 0)
    fresh[1:-1] = ~repeats[:-1]
    return rows[fresh]


def _place(text: str) -> tuple[float, float] | None:
    """A cue's latitude and longitude.

    `GPS(a, b, c)` has the longitude first, but for the Matrice 300, which ends it with an M.
    """
    if named := _NAMED.search(text):
        return float(named[1]), float(named[2])
    if not (listed := _TUPLE.search(text)):
        return None
    first, second = float(listed[1]), float(listed[2])
    return (first, second) if abs(second) > 90 or (listed[3] and abs(first) <= 90) else (second, first)


def _height_m(text: str) -> float:
    return next((float(found[1]) for pattern in _HEIGHTS if (found := pattern.search(text))), math.nan)
