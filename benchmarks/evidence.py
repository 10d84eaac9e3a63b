"""Fitting the confidence of a fix on real second visits, and judging it by leaving out one place at a time.

Every image is searched on its own. Its best pose is labelled by the reference poses or the timestamps.
"""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks.harness import Column, excerpt, map_of, run_parts, table
from benchmarks.visits import by_stamps
from loc_server.search.estimation.evidence import CHANCE, LOOK_ALIKE, Evidence
from loc_server.search.estimation.verification import Hypothesis, Verdict
from loc_server.search.locator import Locator
from loc_server.settings import SearchSettings
from slam_core.arrays import Floats, Mask
from slam_core.geometry.trajectory import Trajectory
from slam_core.runtime.workers import THREADS
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.recording import Frame
from slam_io.recordings.sources import open_recording

_ALL = slice(None)
_RIDGE = 0.005  # Keeps the coefficients finite where a term separates the places that are left in.


class Visit(NamedTuple):
    place: str
    mapped: str
    query: str
    label: Literal["poses", "stamps", "right", "wrong"]
    """How a pose is judged: by the reference poses, by the timestamps, or the same for all."""
    map_rows: slice = _ALL
    query_rows: slice = _ALL


VISITS = (
    Visit("tower", "tower-12", "tower-13", "wrong"),
    Visit("tower", "tower-12", "tower-15", "wrong"),
    Visit("tower", "tower-13", "tower-12", "wrong"),
    Visit("tower", "tower-15", "tower-12", "wrong"),
    Visit("tower", "tower-12", "tower-12", "right", slice(0, None, 2), slice(1, None, 2)),
    Visit("stairs", "phone-stairs", "phone-stairs", "wrong", slice(182, None), slice(0, 178, 21)),
    Visit("corridor", "corridor-a", "corridor-b", "stamps"),
    Visit("corridor", "corridor-b", "corridor-a", "stamps"),
    Visit("park", "park-summer", "park-snow", "stamps"),
    Visit("park", "park-snow", "park-summer", "stamps"),
    Visit("gardens", "gardens-day-right", "gardens-night-right", "stamps", slice(0, 44), slice(0, 44)),
    Visit("gardens", "gardens-day-right", "gardens-night-right", "stamps", slice(45, 85), slice(45, 85)),
    Visit("gardens", "gardens-day-right", "gardens-day-left", "stamps", slice(0, 44), slice(0, 44)),
    Visit("gardens", "gardens-day-right", "gardens-day-left", "stamps", slice(45, 85), slice(45, 85)),
    Visit("gardens", "gardens-day-right", "gardens-night-right", "wrong", slice(0, 44), slice(56, 120, 4)),
    Visit("kitchen", "kitchen-a", "kitchen-b", "poses", query_rows=slice(0, None, 20)),
    Visit("kitchen", "kitchen-b", "kitchen-a", "poses", query_rows=slice(0, None, 15)),
    Visit("hall", "euroc-mh05", "euroc-mh01", "poses", query_rows=slice(0, None, 10)),
    Visit("desk", "tum-xyz", "tum-rpy", "poses", query_rows=slice(0, None, 10)),
    Visit("office", "hololens", "hololens", "poses", slice(0, 150, 2), slice(151, None, 7)),
    Visit("phone", "phone-desk-a", "phone-desk-b", "right", slice(0, None, 2), slice(0, None, 12)),
    Visit("office", "hololens", "hololens", "poses", slice(0, 240, 6), slice(3, 237, 12)),
    Visit("lobby", "office-loop", "office-loop", "right", slice(0, 120, 4), slice(2, 118, 8)),
    Visit("castle", "castle-a", "castle-b", "poses", slice(0, 6)),
)


@dataclass(frozen=True)
class Sample:
    place: str
    is_right: bool
    evidence: Evidence
    rival: float
    """The log odds of a rival, which have nothing to fit."""
    is_precise: bool


def _part(sequence: Path, rows: slice, work: Path) -> Path:
    name = f"{sequence.name}-{rows.start}-{rows.stop}-{rows.step}"
    return sequence if rows == _ALL else excerpt(sequence, rows, work / name)


def _is_right(visit: Visit, best: Hypothesis, time_s: float, query: Path, folder: Path) -> bool | None:
    """None for a pose that is neither clearly right nor clearly at another place."""
    if visit.label == "stamps":
        counts = by_stamps(Trajectory.of([(time_s, best.pose)]), folder)
        return bool(counts["right"]) if counts["right"] or counts["wrong"] else None
    if visit.label == "poses":
        truth = read_trajectory(query / "groundtruth.txt")
        depths = best.distance_to(truth.positions[truth.nearest(np.array([time_s]))[0][0]]) / best.depth
        return depths < 0.1 if depths < 0.1 or depths > 0.4 else None
    return visit.label == "right"


def samples_of(visit: Visit, data: Path, work: Path) -> list[Sample]:
    folder = map_of(_part(data / visit.mapped, visit.map_rows, work), work)
    query = _part(data / visit.query, visit.query_rows, work)
    locator = Locator(folder)
    recording = open_recording(query)

    def search(frame: Frame) -> tuple[float, Verdict | None]:
        return frame.time_s, locator.localize(
            frame.grey(), frame.camera, calibrated=recording.calibrated
        ).verdict

    samples = []
    for time_s, verdict in THREADS.map(search, recording):
        if verdict and (best := verdict.best):
            is_precise = best.worst_case_sigmas.orientation_deg < locator.settings.max_sigma_deg
            if (is_right := _is_right(visit, best, time_s, query, folder)) is not None:
                samples.append(Sample(visit.place, is_right, best.evidence, verdict.doubt.rival, is_precise))
    return samples


class Model:
    """The likelihood of the labels under the coefficients of `Evidence`."""

    def __init__(self, samples: list[Sample]) -> None:
        self._chance = np.array([sample.evidence.chance_terms for sample in samples])
        self._look_alike = np.array([sample.evidence.look_alike_terms for sample in samples])
        self._odd_camera = np.array([sample.evidence.odd_camera for sample in samples])
        self._rival = np.array([sample.rival for sample in samples])
        self._signs = np.array([1 if sample.is_right else -1 for sample in samples])
        # A place's images repeat each other, so each counts less where there are many.
        counts = Counter((sample.place, sample.is_right) for sample in samples)
        weights = np.array([(counts[sample.place, sample.is_right] + 10) ** -0.5 for sample in samples])
        self._weights = weights / weights.mean()

    def fit(self, rows: Mask) -> Floats:
        def cost(coefficients: Floats) -> float:
            losses = self._weights * np.logaddexp(0, self._signs * self._log_odds(coefficients))
            return float(losses[rows].sum() + _RIDGE * coefficients @ coefficients)

        return np.asarray(minimize(cost, np.concatenate([CHANCE, LOOK_ALIKE])).x)

    def confidences(self, coefficients: Floats) -> Floats:
        return np.asarray(expit(-np.logaddexp(self._log_odds(coefficients), self._rival)))

    def _log_odds(self, coefficients: Floats) -> Floats:
        chance, look_alike = np.split(coefficients, [len(CHANCE)])
        return np.asarray(
            np.logaddexp(self._chance @ chance + self._odd_camera, self._look_alike @ look_alike)
        )


def fit(data: Path, work: Path) -> None:
    samples = [sample for visit in VISITS for sample in samples_of(visit, data, work)]
    model = Model(samples)
    places, is_right, is_precise = (
        np.array([getattr(each, name) for each in samples]) for name in ("place", "is_right", "is_precise")
    )
    print(f"\nFitted on all places: {model.fit(np.ones(len(samples), bool)).round(1).tolist()}")
    rows = {}
    for place in dict.fromkeys(places.tolist()):
        here = places == place
        row = {"right": np.sum(here & is_right), "wrong": np.sum(here & ~is_right)}
        for name, coefficients in (
            ("", np.concatenate([CHANCE, LOOK_ALIKE])),
            (", left out", model.fit(~here)),
        ):
            given = here & is_precise & (model.confidences(coefficients) >= SearchSettings().min_confidence)
            row |= {
                f"right fixes{name}": np.sum(given & is_right),
                f"wrong fixes{name}": np.sum(given & ~is_right),
            }
        rows[place] = row
    columns: dict[str, Column] = {name: (name, 1, 0) for name in row}
    table("Best poses of single images, and those that are given as fixes", rows, columns)


if __name__ == "__main__":
    run_parts(__doc__, {"fit": fit})
