import asyncio
import csv
import json
import time

import numpy as np
import pytest

from slam_core.errors import InputError
from slam_lab.network.capacity import Capacity
from slam_lab.network.profiles import PROFILES, Profile, read_profile
from slam_lab.network.relay import relay
from slam_lab.network.shaping import Pipe
from slam_lab.servers import serving
from tests.support import cli, in_browser, refusal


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


def test_real_bytes_are_whole_and_never_early():
    """A busy machine can only make them later, so the upper bound is the arithmetic above."""
    payload = np.random.default_rng(0).bytes(40_000)

    async def echo(reader, writer):
        writer.write(await reader.readexactly(len(payload)))
        writer.close()

    async def exchange():
        profile = Profile(name="", round_trip_ms=100, up_kbps=1600, down_kbps=3200)
        async with (
            await asyncio.start_server(echo, "127.0.0.1", 0) as target,
            relay(profile, str(target.sockets[0].getsockname()[1])) as address,
        ):
            started_s = time.perf_counter()
            reader, writer = await asyncio.open_connection(*address.split(":"))
            writer.write(payload)
            return await reader.read(), time.perf_counter() - started_s

    echoed, taken_s = asyncio.run(exchange())
    handshake_s, round_trip_s, up_s, down_s = 0.1, 0.1, 0.2, 0.1
    assert echoed == payload and taken_s > 0.99 * (handshake_s + round_trip_s + up_s + down_s)


@pytest.mark.parametrize(
    ("text", "message"), [("up_kbps = -1", "up_kbps is -1"), ("speed = 1", "speed"), ("= 1", "own.toml")]
)
def test_bad_profiles_are_named(tmp_path, text, message):
    (tmp_path / "own.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_profile(str(tmp_path / "own.toml"))
    assert set(PROFILES) == {"wifi", "4g", "3g", "edge", "flaky"}


def test_an_experiment_keeps_a_profiles_name_as_text(visit, room_map, tmp_path):
    (tmp_path / "own.toml").write_text('name = "=1+<b>$x$"\nround_trip_ms = 160\n')
    cli(
        "experiment",
        visit,
        "--map",
        room_map,
        "--networks",
        f"wifi,{tmp_path / 'own.toml'}",
        "--jpeg-quality",
        60,
        "--out",
        tmp_path,
    )
    wifi, own = json.loads((tmp_path / "results.json").read_text())["runs"]
    assert (
        own["upload_ms"] + own["download_ms"] >= 160
        and wifi["jpeg_quality"] == 60
        and wifi["median_m"] < 0.02
    )
    assert [row["network"] for row in csv.DictReader((tmp_path / "results.csv").open())] == [
        "wifi",
        "'=1+<b>$x$",
    ]
    page = in_browser(tmp_path / "report.html")
    assert "=1+&lt;b&gt;$x$" in page and page.count("<img") == 4


def test_a_load_test_and_its_replay(visit, room_map, tmp_path):
    def load(source, clients, *flags):
        cli(
            "load",
            source,
            "--server",
            running.address,
            "--clients",
            clients,
            "--duration",
            3,
            "--out",
            tmp_path,
            *flags,
        )
        return json.loads((tmp_path / "summary.json").read_text())

    with serving(room_map, "--max-sessions", "4") as running:
        summary = load(visit, 3, "--network", "wifi")
        assert (
            summary["clients_localized"],
            summary["localized_share"],
            summary["refused"],
            summary["errors"],
        ) == (3, 1, 0, 0)
        assert (
            0 < summary["latency_ms_p50"] <= summary["latency_ms_p95"] <= summary["latency_ms_p99"]
            and summary["keyframes_per_s"] > 0
        )
        crowded = load(tmp_path / "keyframes.zip", 6, "--ignore-pacing")
        assert crowded["clients_localized"] == 4 and crowded["refused"] >= 2 and crowded["errors"] == 0
        assert all(0 < each["fix_error_m_median"] < 0.01 for each in (summary, crowded))
        assert "Load test" in in_browser(tmp_path / "report.html")
        limits = ("--find-capacity", "--p95", 60_000, "--max-interval", 60)
        found = load(tmp_path / "keyframes.zip", 3, *limits, "--duration", 1.5)
    assert [run["clients"] for run in found["curve"]] == [3, 4, 5, 6] and found["capacity"] == 4
    assert (
        "limit on sessions" in found["limited_by"] and "The curve" in (tmp_path / "report.html").read_text()
    )
    assert "cannot be reached" in refusal(
        "load", visit, "--server", running.address, "--clients", 1, "--duration", 1, "--out", tmp_path
    )


@pytest.mark.parametrize(("holds", "found"), [(0, 0), (3, 3), (100, 96)])
def test_capacity_is_the_most_sessions_within_the_latency(holds, found):
    def run(clients):
        fine = {"errors": 0, "refused_sessions": 0, "answer_interval_s": 1.0, "localized_share": 1.0}
        return fine | {"clients": clients, "latency_ms_p95": 100 if clients <= holds else 2000}

    capacity = Capacity(p95_ms=1000, max_interval_s=3)
    capacity.find(run, 8)
    assert (capacity.sessions, capacity.summary()["limited_by"]) == (found, "latency")
