from dataclasses import replace

import pytest

from slam_client.tracking.keyframe_policy import SinceKeyframe, wants_keyframe
from slam_client.tracking.settings import DEFAULT_TRACKING

AT_REST = SinceKeyframe(
    elapsed_s=0.25,
    kept_share=1.0,
    mapped_tracks=300,
    baseline_depths=0.0,
    turn_deg=0.0,
    parallax_px=0.0,
    unmapped_keyframes=0,
    awaiting_fix=False,
)


@pytest.mark.parametrize(
    ("change", "wanted"),
    [
        ({}, False),
        ({"elapsed_s": 0.4}, False),
        ({"elapsed_s": 0.4, "awaiting_fix": True}, True),
        ({"elapsed_s": 0.7}, True),
        ({"elapsed_s": 0.7, "unmapped_keyframes": 1}, False),
        ({"kept_share": 0.7}, True),
        ({"kept_share": 0.7, "elapsed_s": 0.1}, False),
        ({"kept_share": 0.4, "elapsed_s": 0.01, "unmapped_keyframes": 3}, True),
        ({"kept_share": 0.4, "unmapped_keyframes": 4}, False),
        ({"turn_deg": 9, "elapsed_s": 0.1}, True),
        ({"turn_deg": 9, "elapsed_s": 0.05}, False),
        ({"parallax_px": 3, "elapsed_s": 0.1}, True),
        ({"baseline_depths": 0.05}, True),
        ({"baseline_depths": 0.05, "elapsed_s": 0.1}, False),
        ({"baseline_depths": 0.05, "elapsed_s": 0.1, "mapped_tracks": 80}, True),
        ({"baseline_depths": 0.02}, False),
        ({"baseline_depths": 0.02, "mapped_tracks": 150}, True),
    ],
    ids=str,
)
def test_when_a_keyframe_is_wanted(change, wanted):
    assert wants_keyframe(replace(AT_REST, **change), DEFAULT_TRACKING) is wanted
