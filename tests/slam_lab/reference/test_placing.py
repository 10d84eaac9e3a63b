"""The check of fixes, on a straight SLAM path whose frame is the world's."""

from types import SimpleNamespace

import numpy as np
import pytest

from slam_core.geometry.transforms import Rigid, Similarity
from slam_lab.reference import placing
from slam_lab.reference.evidence import MapMatch
from slam_lab.reference.placing import FixCheckSettings, trusted_matches, world_from_locals


def pose(number, shift_m=0.0):
    return Rigid(translation=np.array([number, shift_m, 0.0]))


def evidence_of(shifts_m):
    """Keyframe n's fix is off by `shifts_m[n]`. Its matches reproject 100 px off per metre from that fix."""

    def match(fix):
        def errors(predicted):
            return np.linalg.norm(predicted.translation - fix.translation)

        return MapMatch(fix, SimpleNamespace(errors=errors))

    ids = np.arange(8)
    slam = SimpleNamespace(
        focal_px=100, siblings=lambda _: ids, keyframes=SimpleNamespace(ids=ids, pose=pose)
    )
    return SimpleNamespace(slam=slam, matches={n: match(pose(n, shift)) for n, shift in enumerate(shifts_m)})


@pytest.fixture(autouse=True)
def at_unit_scale(monkeypatch):
    monkeypatch.setattr(
        placing, "place", lambda _, number, fix, __: Similarity.between(fix, pose(number), 1.0)
    )


@pytest.mark.parametrize(
    ("shifts_m", "kept"),
    [
        ([0, 0, 0.24, 0], [0, 1, 2, 3]),
        ([0, 0, 0.26, 0], [0, 1, 3]),
        ([0, 0, 1, 1, 0], [0, 1, 4]),
        ([0, 1], []),
        ([1], [0]),
    ],
)
def test_a_fix_needs_two_neighbours_within_25_px(shifts_m, kept):
    assert list(trusted_matches(evidence_of(shifts_m))) == kept


def test_one_agreeing_neighbour_lets_a_pair_of_false_fixes_pass():
    assert len(trusted_matches(evidence_of([0, 0, 1, 1, 0]), FixCheckSettings(min_agreeing=1))) == 5


def test_a_keyframe_is_placed_by_the_nearest_fix():
    evidence = evidence_of([0, 0.1, 0.2])
    placed = world_from_locals(evidence, evidence.matches)
    assert [placed[number].translation[1] for number in (0, 1, 7)] == pytest.approx([0, 0.1, 0.2])
