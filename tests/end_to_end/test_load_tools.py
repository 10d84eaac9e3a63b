import csv
import json

from slam_lab.servers import serving
from tests.support import cli, in_browser, refusal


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
