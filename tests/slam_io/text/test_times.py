import numpy as np
import pytest

from slam_io.text.times import in_seconds, without_ties
from tests.slam_io.making import Notes


@pytest.mark.parametrize(
    ("stamps", "times_s", "words"),
    [
        ([0, 0.5], [0, 0.5], ""),
        ([1.7e12, 1.7e12 + 9000], [1.7e9, 1.7e9 + 9], ""),
        ([0, 40], [0, 0.04], "as milliseconds"),
    ],
)
def test_a_guessed_unit_is_noted(stamps, times_s, words):
    assert in_seconds(np.array(stamps), "log", said := Notes()) == pytest.approx(times_s, abs=1e-5)
    assert words in said.text and bool(said.notes) == bool(words)


def test_ties_are_spread_over_one_tick_in_their_order():
    assert without_ties(np.array([0.2, 0.1, 0.2, 0.1]), "log", Notes()) == pytest.approx(
        [0.2, 0.1, 0.25, 0.15]
    )
