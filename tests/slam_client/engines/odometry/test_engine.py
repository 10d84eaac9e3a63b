import numpy as np
import pytest

from slam_client.engines.interface import Input, Setup
from slam_client.engines.odometry.engine import OdometryEngine
from slam_client.settings import ClientSettings
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.wire.messages import Fix, KeyframeAnswer, Prior


def at(x):
    return Rigid(translation=np.array([x, 0.0, 0.0]))


@pytest.fixture
def engine():
    return OdometryEngine(Setup(Camera.centred(64, 48, 50.0), ClientSettings(), None, True), metric=True)


def fixed(engine, time_s, local_x, world_x, sigma=0.01):
    """Track a keyframe and answer it. Returns where the engine then puts it in the world."""
    engine.track(Input(np.zeros((48, 64), np.uint8), time_s, Prior(), at(local_x)))
    number = engine.keyframe_count - 1
    answer = KeyframeAnswer(
        request_id=0,
        keyframe_id=number,
        local_map_id=0,
        fix=Fix(at(world_x), 100, sigma, 0.1),
        world_from_local=engine.state().world_from_local or Similarity(),
    )
    engine.absorb(answer, engine.keyframes.frame(number))
    return engine.state().world_from_local.move(at(local_x)).translation[0]


def test_a_fix_moves_the_pose_by_the_kalman_gain(engine):
    assert fixed(engine, 0, 0, 5) == 5
    predicted_variance = 0.01**2 + (0.05 * 0.1 + 0.003) ** 2
    gain = predicted_variance / (predicted_variance + 0.01**2)
    assert fixed(engine, 1, 0.1, 5.12) == pytest.approx(5.1 + gain * 0.02)


def test_a_fix_outside_the_gate_counts_only_when_the_next_confirms_it(engine):
    fixed(engine, 0, 0, 5)
    assert fixed(engine, 1, 0, 7) == 5
    assert engine.uncertainty(1).position_sigma == pytest.approx(1, abs=0.01), "half the disagreement"
    assert fixed(engine, 2, 0, 5) == 5
    assert fixed(engine, 3, 0, 7) == 5
    assert fixed(engine, 4, 0, 7) == 7


@pytest.mark.parametrize(("sigma", "scale"), [(0.001, 1.1), (0.04, 1.1), (0.2, 1.0)])
def test_the_fixes_spread_gives_the_scale_once_it_is_exact_or_contradicts_the_servers(engine, sigma, scale):
    fixed(engine, 0, 0, 0, sigma)
    fixed(engine, 1, 2.6, 2.86, sigma)
    assert engine.state().world_from_local.scale == pytest.approx(scale)


def test_final_poses_are_interpolated_between_corrections(engine):
    fixed(engine, 0, 0, 5)
    engine.track(Input(np.zeros((48, 64), np.uint8), 0.1, Prior(), at(0)))
    last = fixed(engine, 1, 0, 5.02)
    found = [pose.world_from_camera.translation[0] for pose in engine.finish()]
    assert found == pytest.approx([5, 5 + 0.1 * (last - 5), last])
