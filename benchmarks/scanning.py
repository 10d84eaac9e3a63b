"""From an empty folder to AR: the scanning page in headless Chromium, against a server on loopback."""

import json
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np

from benchmarks.harness import Column, Figures, anchorslam, map_of, ratios, run_parts, table
from slam_core.arrays import Image
from slam_core.estimation.alignment import align
from slam_core.storage.files import make_folder
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.network.places import PlacesClient
from slam_lab.servers import ServerProcess, serving
from slam_lab.web.browser import Page, chromium
from slam_lab.web.numbered import RECORDER, shown_frames, write_video

_TOKEN = "a-benchmark-token"
_AIMING_S = 1.0  # The camera holds its first frame for this long, until the button has been tapped.
_SESSIONS = 32
_LOAD_S = 15
_FRAME_NUMBER = """(() => {
  const context = new OffscreenCanvas(48, 4).getContext("2d");
  context.drawImage(document.getElementById("preview"), 0, 0);
  return numberOf(context);
})()"""
_COLUMNS: dict[str, Column] = {
    "frames kept": ("frames", 1, 0),
    "verdict after (s)": ("verdict_s", 1, 1),
    "anchored after (s)": ("anchored_s", 1, 1),
    "second walk with a pose (%)": ("coverage", 100, 1),
    "median (cm)": ("median_m", 100, 2),
}


def kitchen(data: Path, work: Path) -> None:
    _scan_and_visit(data / "kitchen-a", data / "kitchen-b", work, rate=30)


def portrait(data: Path, work: Path) -> None:
    _scan_and_visit(data / "kitchen-a", data / "kitchen-b", work, rate=30, portrait=True)


def desk(data: Path, work: Path) -> None:
    _scan_and_visit(data / "phone-desk-a", data / "phone-desk-b", work, rate=10)


def load(data: Path, work: Path) -> None:
    """Sessions on one place, alone and while a scan of another is built."""
    frames = list(open_recording(data / "kitchen-a"))
    with _empty_server(work) as (server, client):
        shutil.copytree(map_of(data / "kitchen-a", work), work / "places/kitchen")
        while not any(place["served"] for place in client.call("places")["places"]):
            time.sleep(0.2)
        rows = {"alone": _sessions(server, data, work)}
        scan_id = client.scan(frames, name="Another")
        rows["during a build"] = _sessions(server, data, work)
        assert client.call(f"scans/{scan_id}")["state"] == "building", "the build ended before the sessions"
    rows["ratio"] = ratios(rows["during a build"], rows["alone"], ["latency_ms_p50", "latency_ms_p95"])
    columns: dict[str, Column] = {
        "median (ms)": ("latency_ms_p50", 1, 0),
        "p95 (ms)": ("latency_ms_p95", 1, 0),
        "sessions localized": ("clients_localized", 1, 0),
    }
    table(f"{_SESSIONS} sessions on kitchen-a", rows, columns)


def _sessions(server: ServerProcess, data: Path, work: Path) -> Figures:
    script = work / "scanning-load/keyframes.zip"
    source = script if script.exists() else data / "kitchen-b"
    target = ("--server", server.address, "--map-name", "kitchen", "--token-file", work / "scanning-tokens")
    anchorslam("load", source, *target, "--clients", _SESSIONS, "--duration", _LOAD_S, "--out", script.parent)
    return dict(json.loads((script.parent / "summary.json").read_text()))


def _scan_and_visit(first: Path, second: Path, work: Path, rate: int, portrait: bool = False) -> None:
    """Times count from the tap on Finish. A frame that the page dropped counts as having no pose."""
    with _empty_server(work) as (_, client):
        root = f"http://{client.address}"
        video, length = _video(first, work, rate, portrait, _AIMING_S)
        with chromium(video) as browser:
            browser.allow_camera()
            figures = _scan(browser.open(f"{root}/scan#token={_TOKEN}", scripts=[RECORDER]), length)
        place = client.call("places")["places"][0]
        scan = client.until(place["scans"][0]["id"], lambda scan: scan["outcome"]["complete"])
        video, length = _video(second, work, rate, portrait, 0.0)
        with chromium(video) as browser:
            browser.allow_camera()
            page = browser.open(f"{root}/#token={_TOKEN}&map={place['id']}&start", scripts=[RECORDER])
            figures |= _visit(page, second, length)
    label = f"{first.name}, then {second.name}{', in portrait' * portrait}"
    table(scan["outcome"]["verdict"], {label: figures | {"frames": scan["frames"]}}, _COLUMNS)


def _scan(page: Page, length: int) -> Figures:
    page.click("Open the camera")
    page.until("document.getElementById('preview').videoWidth")
    page.click("Start scanning")
    page.until(f"{_FRAME_NUMBER} >= {length - 1}")
    page.click("Finish")
    ended_s = time.perf_counter()
    page.until("!document.getElementById('result').hidden")
    verdict_s = time.perf_counter() - ended_s
    if not page.evaluate("Boolean(document.querySelector('.good'))"):
        page.evaluate("document.querySelector('#result .primary').click()")
    page.until("window.shown?.some((frame) => frame.pose)")
    return {"verdict_s": verdict_s, "anchored_s": time.perf_counter() - ended_s}


def _visit(page: Page, sequence: Path, length: int) -> Figures:
    page.until(f"shown.at(-1)?.number >= {length - 1}")
    frames = shown_frames(page)
    poses = {number: tracked.pose for number, _, tracked in frames if tracked.pose and number < length}
    figures: Figures = {"coverage": len(poses) / length}
    if (sequence / "groundtruth.txt").exists():
        own = np.array([pose.translation for pose in poses.values()])
        true = read_trajectory(sequence / "groundtruth.txt").positions[list(poses)]
        figures["median_m"] = np.median(np.linalg.norm(align(own, true).apply(own) - true, axis=1))
    return figures


@contextmanager
def _empty_server(work: Path) -> Iterator[tuple[ServerProcess, PlacesClient]]:
    shutil.rmtree(work / "places", ignore_errors=True)
    (tokens := work / "scanning-tokens").write_text(f"{_TOKEN} scan annotate")
    with serving(make_folder(work / "places"), "--web", "127.0.0.1:0", "--tokens", str(tokens)) as server:
        yield server, PlacesClient(server.port("web"), _TOKEN)


def _video(sequence: Path, work: Path, rate: int, portrait: bool, aiming_s: float) -> tuple[Path, int]:
    """The camera's video, and its length without a still second at the end. In portrait its sides are cut."""
    paths = sorted((sequence / "rgb").iterdir())
    paths = [paths[0]] * round(aiming_s * rate) + paths
    pictures = (np.asarray(cv2.imread(str(path))) for path in [*paths, *[paths[-1]] * rate])
    if portrait:
        pictures = (_middle(picture, picture.shape[0] * 3 // 4) for picture in pictures)
    return write_video(work / "scanning.y4m", pictures, rate), len(paths)


def _middle(picture: Image, width: int) -> Image:
    return picture[:, (picture.shape[1] - width) // 2 :][:, :width]


if __name__ == "__main__":
    run_parts(__doc__, {"kitchen": kitchen, "desk": desk, "portrait": portrait, "load": load})
