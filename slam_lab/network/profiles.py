"""What a network link is like. docs/network.md gives the basis of each built-in profile."""

from __future__ import annotations

import tomllib
from pathlib import Path

import numpy as np
from pydantic import Field

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.runtime.progress import SILENT, Progress
from slam_core.settings import Settings
from slam_core.storage.reading import read_text
from slam_io.text.tables import TextTable, read_table

_MAHIMAHI_PACKET_KBIT = 12.0
_TRACE_STEP_S = 0.1


class Trace(Settings):
    """A bandwidth trace: rates that change with time, and start again at the end."""

    starts_s: tuple[float, ...]
    up_kbps: tuple[float, ...]
    down_kbps: tuple[float, ...]
    length_s: float = Field(gt=0)


class Profile(Settings):
    """A link's delay, rates and outages."""

    name: str
    round_trip_ms: float = Field(default=0.0, ge=0, le=60_000)
    jitter_ms: float = Field(default=0.0, ge=0, le=60_000)
    """The standard deviation of the delay each way. Bytes still arrive in order."""
    up_kbps: float = Field(default=1e6, ge=1)
    down_kbps: float = Field(default=1e6, ge=1)
    loss: float = Field(default=0.0, ge=0, lt=1)
    """The share of packets that are lost. Each stalls the stream until it is sent again."""
    outage_every_s: float = Field(default=0.0, ge=0)
    outage_s: float = Field(default=0.0, ge=0)
    """Nothing passes for the last `outage_s` of every `outage_every_s`."""
    trace: Trace | None = None

    def model_post_init(self, context: object) -> None:
        if self.outage_s and self.outage_s >= self.outage_every_s:
            raise InputError(
                f"an outage of {self.outage_s:g} s needs a longer outage_every_s than {self.outage_every_s:g}"
            )


PROFILES = {
    profile.name: profile
    for profile in (
        Profile(name="wifi", round_trip_ms=10, jitter_ms=2, up_kbps=15_000, down_kbps=30_000),
        Profile(name="4g", round_trip_ms=70, jitter_ms=8, up_kbps=9_000, down_kbps=9_000, loss=0.001),
        Profile(name="3g", round_trip_ms=300, jitter_ms=20, up_kbps=768, down_kbps=1_600, loss=0.002),
        Profile(name="edge", round_trip_ms=840, jitter_ms=60, up_kbps=200, down_kbps=240, loss=0.005),
        Profile(
            name="flaky",
            round_trip_ms=200,
            jitter_ms=60,
            up_kbps=1_000,
            down_kbps=2_000,
            loss=0.02,
            outage_every_s=10,
            outage_s=2,
        ),
    )
}


def read_profile(name: str, progress: Progress = SILENT) -> Profile:
    """A built-in profile, a TOML file with the fields of `Profile`, or a bandwidth trace."""
    if name.lower() in PROFILES:
        return PROFILES[name.lower()]
    if not (path := Path(name)).is_file():
        raise InputError(
            f"there is no network {name!r}: choose from {', '.join(PROFILES)}, or give a TOML file or a trace"
        )
    if path.suffix.lower() != ".toml":
        return Profile(
            name=path.stem, round_trip_ms=PROFILES["4g"].round_trip_ms, trace=read_trace(path, progress)
        )
    try:
        values = {key.lower(): value for key, value in tomllib.loads(read_text(path, 2**20)).items()}
        if not values:
            raise InputError("it is empty")
        if isinstance(values.get("trace"), str):
            values["trace"] = read_trace(path.parent / values["trace"], progress)
        return Profile(**{"name": path.stem, **values})
    except (ValueError, RecursionError, InputError) as error:
        raise InputError(f"{path}: {error}. docs/network.md lists the fields") from None


def read_trace(path: Path, progress: Progress = SILENT) -> Trace:
    """Rows of time, up and down kbit/s, or Mahimahi's one millisecond stamp per packet."""
    table = read_table(path)
    times_s, rates = _mahimahi(table) if table.width == 1 else _rate_rows(table, progress)
    is_rising = len(times_s) > 1 and (np.diff(times_s) > 0).all()
    if not (is_rising and (rates >= 0).all() and (rates.max(axis=0) >= 1).all()):
        raise InputError(
            f"{path} is not a bandwidth trace: "
            "give two or more rows of rising time, up kbit/s and down kbit/s"
        )
    starts_s = times_s - times_s[0]
    length_s = 2 * starts_s[-1] - starts_s[-2]
    up_kbps, down_kbps = rates.T.tolist()
    return Trace(starts_s=starts_s.tolist(), up_kbps=up_kbps, down_kbps=down_kbps, length_s=length_s)


def _rate_rows(table: TextTable, progress: Progress) -> tuple[Floats, Floats]:
    up, down = table.column("upkbps", "up"), table.column("downkbps", "down")
    columns = (up, down) if up is not None and down is not None else (1, min(2, table.width - 1))
    return table.times_s(progress=progress), table.numbers(*columns)


def _mahimahi(table: TextTable) -> tuple[Floats, Floats]:
    stamps_s = table.numbers(0)[:, 0] / 1000
    if np.ptp(stamps_s) > 86_400:
        raise InputError(f"{table.path} spans more than a day: a one-column trace gives milliseconds")
    packets = np.bincount(((stamps_s - stamps_s.min()) / _TRACE_STEP_S + 1e-9).astype(int))
    kbps = packets * _MAHIMAHI_PACKET_KBIT / _TRACE_STEP_S
    return np.arange(len(kbps)) * _TRACE_STEP_S, np.column_stack([kbps, kbps])
