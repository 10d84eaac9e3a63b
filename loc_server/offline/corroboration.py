"""What the frames before and after say about a frame's best pose.

Chance poses scatter, and true ones follow the camera's steady motion. So poses that lie on one steady path
are no accident, and bound each other's error. A look-alike gives a steady path too. But it is one place,
so its frames' odds of being a look-alike are noisy measurements of one number, and are averaged.
And a walk that is surely in the map somewhere is likelier to have stayed there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import expit

from loc_server.search.estimation.verification import Verdict
from loc_server.settings import SearchSettings, SequenceSettings


def corroborated(verdicts: Sequence[Verdict | None], settings: SearchSettings) -> list[Verdict | None]:
    """The verdicts of consecutive frames, each revised by those round it."""
    limits = settings.sequence
    found = {row: verdict for row, verdict in enumerate(verdicts) if verdict and verdict.best}
    around = {row: _around(row, found, limits.reach) for row in found}
    look_alike = {row: _mean_look_alike(near, limits.max_log_odds) for row, near in around.items()}
    revised = list(verdicts)
    for walk in _walks(around):
        surest = min(look_alike[row] for row in walk)
        credit = float(np.clip(limits.sure_log_odds - surest, 0, limits.max_walk_credit))
        for row in walk:
            revised[row] = _judged(around[row], look_alike[row] - credit, settings)
    return revised


def _around(row: int, found: dict[int, Verdict], reach: int) -> dict[int, Verdict]:
    """The frames near this one that show the same place, by their distance in frames. It is frame 0."""
    own = found[row].best
    near = {step: found[row + step] for step in range(-reach, reach + 1) if row + step in found}
    return {
        step: each for step, each in near.items() if own and each.best and own.shows_place_of(each.best.pose)
    }


def _mean_look_alike(near: dict[int, Verdict], max_log_odds: float) -> float:
    """Frame 0 counts twice, and a pose that may be chance counts less."""
    doubts = [near[0].doubt, *(each.doubt for each in near.values())]
    odds = np.clip([doubt.look_alike for doubt in doubts], -max_log_odds, max_log_odds)
    return float(np.average(odds, weights=expit([-doubt.chance for doubt in doubts]) + 1e-9))


def _walks(around: dict[int, dict[int, Verdict]]) -> list[list[int]]:
    """Runs of frames in which each shows the place of the one before, and neither is likely to be chance."""
    walks: list[list[int]] = []
    for row, near in around.items():
        before = near.get(walks[-1][-1] - row) if walks else None
        if before and max(before.doubt.chance, near[0].doubt.chance) < 0:
            walks[-1].append(row)
        else:
            walks.append([row])
    return walks


def _judged(near: dict[int, Verdict], look_alike: float, settings: SearchSettings) -> Verdict:
    """Frame 0's verdict with those log odds of a look-alike, and with the evidence of any steady path."""
    own = near[0]
    assert own.best
    doubt = replace(own.doubt, look_alike=look_alike)
    if path := _steady_path(near, settings.sequence):
        doubt = replace(doubt, chance=doubt.chance - (len(path) - 2) * settings.sequence.path_evidence)
    if sum(near[step].fix is not None for step in path) >= 2:  # Loose poses alone can all err alike.
        settings = settings.model_copy(update={"max_sigma_deg": settings.sequence.max_path_sigma_deg})
    return Verdict.on(own.best, doubt, settings)


def _steady_path(near: dict[int, Verdict], limits: SequenceSettings) -> list[int]:
    """The most frames that move at one velocity, if frame 0 is among them. Keys count frames from there.

    Frames that are fixes on their own define the path, if there are two.
    """
    poses = {step: verdict.best for step, verdict in near.items() if verdict.best}
    steps = np.array(list(poses))
    positions = np.array([each.pose.translation for each in poses.values()])
    fixes = [row for row, step in enumerate(poses) if near[step].fix]
    best = steps[:0]
    shortest, longest = np.multiply(limits.step_depths, poses[0].depth)
    for first, second in combinations(fixes if len(fixes) > 1 else range(len(steps)), 2):
        velocity = (positions[second] - positions[first]) / (steps[second] - steps[first])
        speed = float(np.linalg.norm(velocity))
        predicted = positions[first] + np.outer(steps - steps[first], velocity)
        on_path = steps[np.linalg.norm(positions - predicted, axis=1) < limits.path_steps * speed]
        if shortest < speed < longest and len(on_path) > len(best):
            best = on_path
    return best.tolist() if len(best) >= max(limits.min_path, len(steps) / 2) and 0 in best else []
