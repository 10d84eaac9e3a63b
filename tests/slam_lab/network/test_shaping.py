import numpy as np
import pytest

from slam_lab.network.profiles import Profile, read_profile
from slam_lab.network.shaping import Pipe


def test_delay_jitter_and_loss_are_as_asked():
    pipe = Pipe(Profile(name="", round_trip_ms=200, jitter_ms=10, loss=0.1), True, 0)
    delays_ms = np.array([1000 * (pipe.arrival_s(now_s, 100) - now_s) for now_s in range(3000)])
    stalled = delays_ms > 300
    assert stalled.mean() == pytest.approx(0.1, abs=0.02) and delays_ms[stalled].mean() == pytest.approx(
        500, abs=3
    )
    assert (delays_ms[~stalled].mean(), delays_ms[~stalled].std()) == pytest.approx((100, 10), abs=1)


def test_rates_outages_and_traces_are_as_asked(tmp_path):
    lopsided = Profile(name="", up_kbps=80, down_kbps=800, outage_every_s=10, outage_s=2)
    assert [Pipe(lopsided, upward, 0).arrival_s(7.5, 10_000) for upward in (True, False)] == pytest.approx(
        [10.5, 7.6]
    )
    (tmp_path / "trace.csv").write_text("time,up_kbps,down_kbps\n0,80,1\n1,0,1\n2,160,1\n")
    (tmp_path / "own.toml").write_text('round_trip_ms = 100\ntrace = "trace.csv"\n')
    assert Pipe(read_profile(str(tmp_path / "own.toml")), True, 0).arrival_s(0, 35_000) == pytest.approx(3.55)
    (tmp_path / "mahimahi").write_text("\n".join(map(str, range(0, 1000, 10))))
    assert set(read_profile(str(tmp_path / "mahimahi")).trace.up_kbps) == {1200}
