import pytest

from slam_client.link.outbox import Outbox
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import Fix, KeyframeAnswer


def answer(inliers=0, **more):
    return KeyframeAnswer(
        request_id=0, keyframe_id=0, local_map_id=0, fix=Fix(Rigid(), inliers, 0, 0), **more
    )


def test_the_outbox_sends_one_at_a_time_and_skips_the_blurred():
    outbox = Outbox()
    outbox.offer("first", 0.0, 1.0)
    assert outbox.take(0.0) == "first"
    for name, time_s, sharpness in (("old", 0.1, 1.0), ("sharp", 0.9, 1.0), ("blurred", 1.0, 0.3)):
        outbox.offer(name, time_s, sharpness)
    assert outbox.take(1.0) is None
    outbox.answered(answer(min_interval_s=2.0))
    assert outbox.take(1.9) is None and outbox.take(2.0) == "sharp"


def test_a_well_anchored_client_sends_less_until_it_loses_its_fix():
    outbox = Outbox()
    outbox.offer("first", 0.0, 1.0)
    outbox.take(0.0)
    outbox.answered(answer(300))
    outbox.offer("second", 0.1, 1.0)
    assert outbox.take(0.2) is None
    outbox.offer("lost", 0.2, 1.0, urgent=True)
    assert outbox.take(0.2) == "lost"


@pytest.mark.parametrize("grown", [(0.013, 2.0), (0.0102, 15.0)])
def test_a_well_anchored_client_sends_when_its_uncertainty_has_grown_or_it_has_turned(grown):
    outbox = Outbox()
    outbox.offer("first", 0.0, 1.0)
    outbox.take(0.0)
    outbox.answered(answer(300), position_sigma=0.01)
    outbox.offer("second", 0.5, 1.0)
    outbox.note_sigma(0.0102, 2.0)
    assert outbox.take(1.0) is None and outbox.due_at_s() < 2
    outbox.note_sigma(*grown)
    assert outbox.take(1.0) == "second"
