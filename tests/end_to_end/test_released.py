"""What was written against the released commit keeps working: its client, its server and its examples."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

import anchorslam
from tests.support import ROOT, figures, track

RELEASE = "94dd676"
PYTHON = [sys.executable, "-P"]


@pytest.fixture(scope="module")
def released(once):
    """The released tree, out of this repository's history."""
    git = ["git", "-C", ROOT]
    if not shutil.which("git") or subprocess.run([*git, "cat-file", "-e", RELEASE], check=False).returncode:
        pytest.skip(f"needs commit {RELEASE}: run the tests in a clone with its full history")

    def unpack(folder):
        subprocess.run([*git, "archive", "-o", folder.with_suffix(".tar"), RELEASE], check=True)
        shutil.unpack_archive(folder.with_suffix(".tar"), folder, filter="data")

    return once("released", unpack)


def running_from(tree):
    return {"env": os.environ | {"PYTHONPATH": str(tree)}, "cwd": tree, "text": True}


def assert_localized(out, visit):
    summary = json.loads((out / "summary.json").read_text())
    assert summary["frames_localized"] >= 0.9 * summary["frames"] and not summary["warnings"]
    assert figures(out / "live.txt", visit)["median_m"] < 0.02
    return summary


def test_the_released_client_with_todays_server_and_todays_output_files(released, visit, server, tmp_path):
    flags = ["--server", server, "--duration", "1"]
    old, new = tmp_path / "old", tmp_path / "new"
    command = [*PYTHON, "-m", "anchorslam", "track", visit, "--out", old, "--pace", "lockstep", *flags]
    subprocess.run(command, check=True, timeout=600, **running_from(released))
    assert assert_localized(old, visit).keys() <= track(visit, new, *flags).keys()
    assert {file.name for file in old.iterdir()} <= {file.name for file in new.iterdir()}


def test_todays_client_with_the_released_server(released, visit, tmp_path):
    shutil.unpack_archive(ROOT / "tests/samples/version-1.tar.xz", tmp_path, filter="data")
    serve = ["serve", tmp_path / "ordinary", "--listen", "127.0.0.1:0", "--stop-with-stdin"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*PYTHON, "-m", "anchorslam", *serve], **pipes, **running_from(released)) as server:
        address = next(filter(None, (re.search(r"listening on ([^\s,]+)", line) for line in server.stdout)))[
            1
        ]
        track(visit, tmp_path / "run", "--server", address, "--duration", 1)
        server.stdin.close()
        server.wait(60)
    assert_localized(tmp_path / "run", visit)


def test_the_released_api_and_its_examples(released, visit, room_map, server, capsys):
    page = (released / "docs/api.md").read_text()
    listed = re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\| `.*? \|", page)))
    assert len(listed) > 10 and set(listed) <= set(anchorslam.__all__)
    for written, ours in {
        "cache/demo/visit": visit,
        "cache/demo/map": room_map,
        "127.0.0.1:50051": server,
    }.items():
        page = page.replace(written, str(ours))
    tracking, odometry, image = re.findall(r"```python\n(.*?)```", page, re.S)
    for example, printed in ((tracking, "I was here"), (odometry, "global ["), (image, "[")):
        exec(example, {})
        assert printed in capsys.readouterr().out


def test_a_locator_keeps_its_released_members(room_map):
    locator = anchorslam.Locator(room_map)
    assert locator.settings and locator.atlas and locator.place_model and callable(locator.locate)
