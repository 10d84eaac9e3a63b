"""The page in headless Chromium, whose camera plays recorded video, against a server on loopback."""

import select
import shutil
import signal
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import cv2
import numpy as np

from benchmarks.harness import Column, Figures, map_of, ratios, run_parts, table, track
from slam_core.geometry.transforms import Rigid, rotation_exp
from slam_core.runtime.addresses import Address
from slam_io.logs.poses import read_trajectory
from slam_lab.network.profiles import PROFILES
from slam_lab.network.relay import relaying
from slam_lab.servers import ServerProcess, serving
from slam_lab.web.browser import PHONE, Page, chromium
from slam_lab.web.numbered import RECORDER, shown_frames, write_video
from slam_lab.web.replay import Tracked, errors

_WEB = ("--web", "127.0.0.1:0")
_STOP_FRAME = 250  # Where the server is suspended,
_STOP_S = 3.0  # and for how long.
_COLUMNS: dict[str, Column] = {
    "shown (%)": ("shown", 100, 1),
    "with a pose (%)": ("coverage", 100, 1),
    "within 5 cm, 5° (%)": ("within", 100, 1),
    "median (cm)": ("median_m", 100, 2),
    "worst (cm)": ("max_m", 100, 1),
    "first pose (s)": ("first_pose_s", 1, 2),
    "tracking, median (ms)": ("track_ms", 1, 1),
    "sent (kB/s)": ("bytes_per_s", 1e-3, 0),
}
Mishap = Callable[[Page, ServerProcess], None]


def kitchen(data: Path, work: Path) -> None:
    """Shares are of all the video's frames, so one that the page dropped counts against it."""
    sequence = data / "kitchen-b"
    map_folder = map_of(data / "kitchen-a", work)
    reference = read_trajectory(sequence / "groundtruth.txt")
    truth = [reference.pose(row) for row in range(len(reference))]
    on_its_side = [pose @ Rigid(rotation_exp(np.array([0, 0, np.pi / 2]))) for pose in truth]
    video = _video(sequence, work)
    rows = {"kitchen-b in kitchen-a": _score(*_play(map_folder, video), truth)}
    with serving(map_folder) as server:
        python = track(sequence, work / "web-python", "none", "--server", server.address)
    rows["the Python client"] = {"track_ms": python["track_ms_median"]}
    rows["ratio"] = ratios(rows["kitchen-b in kitchen-a"], rows["the Python client"], ["track_ms"])
    rows["over 3g"] = _score(*_play(map_folder, video, network="3g"), truth)
    rows["in portrait"] = _score(*_play(map_folder, _video(sequence, work, turns=1)), on_its_side)
    stopped = _play(map_folder, video, mishap=_stop_server)[0]
    during = range(_STOP_FRAME, _STOP_FRAME + round(30 * _STOP_S))
    rows["the 3 s in which the server is stopped"] = _score(
        {number - _STOP_FRAME: stopped[number] for number in during if number in stopped},
        {},
        truth[during.start : during.stop],
    )
    table("The page, with no calibration", rows, _COLUMNS)


def desk(data: Path, work: Path) -> None:
    map_folder = map_of(data / "phone-desk-a", work)
    count = len(list((data / "phone-desk-b/rgb").iterdir()))
    tracked, figures = _play(map_folder, _video(data / "phone-desk-b", work, rate=10))
    figures |= {
        "shown": len(tracked) / count,
        "coverage": sum(bool(t.pose) for t in tracked.values()) / count,
    }
    table(
        "A phone's video, which has no reference poses", {"phone-desk-b in phone-desk-a": figures}, _COLUMNS
    )


def labels(data: Path, work: Path) -> None:
    """The delay from clicking Place in one page until the label shows in another."""
    map_folder = shutil.copytree(map_of(data / "kitchen-a", work), work / "web-labels", dirs_exist_ok=True)
    (work / "web-labels.annotations.json").unlink(missing_ok=True)
    (tokens := work / "web-tokens").write_text(f"{(token := 'a-benchmark-token')} annotate")
    delays_s = []
    texts = "[...document.querySelectorAll('.label')].map((label) => label.textContent)"
    with (
        serving(map_folder, *_WEB, "--tokens", str(tokens)) as server,
        chromium(_video(data / "kitchen-b", work)) as browser,
    ):
        browser.allow_camera()
        page, other = (browser.open(f"http://{server.port('web')}/#token={token}") for _ in range(2))
        page.click("Start the camera")
        page.until_it_says("Anchored")
        for number in range(5):
            while page.evaluate("document.getElementById('editor').hidden"):
                page.click_at(PHONE[0] / 2, 200 + 90 * number)
            page.call("Input.insertText", text=(text := f"<b>{number}</b>"))
            started_s = time.perf_counter()
            page.click("Place")
            other.until(f"{texts}.includes('{text}')")
            delays_s.append(time.perf_counter() - started_s)
            page.until("document.getElementById('editor').hidden")
        sizes = "performance.getEntries().filter((it) => it.transferSize && !it.name.includes('/v1/'))"
        page_bytes = page.evaluate(f"{sizes}.reduce((sum, it) => sum + it.transferSize, 0)")
    figures = {"worst_s": max(delays_s), "bytes": page_bytes}
    columns = {
        "slowest of five labels (s)": ("worst_s", 1.0, 2),
        "the AR page, as sent (kB)": ("bytes", 1e-3, 0),
    }
    table("Labels that hold markup, seen as text in a second page", {"kitchen": figures}, columns)


def _video(sequence: Path, work: Path, turns: int = 0, rate: int = 30) -> Path:
    pictures = (
        np.rot90(np.asarray(cv2.imread(str(path))), turns) for path in sorted((sequence / "rgb").iterdir())
    )
    return write_video(work / f"{sequence.name}-{turns}.y4m", pictures, rate)


def _play(
    map_folder: Path, video: Path, network: str | None = None, mishap: Mishap | None = None
) -> tuple[dict[int, Tracked], Figures]:
    """The frames shown in one pass through the video, by number, and the figures that need no reference."""
    with ExitStack() as stack:
        server = stack.enter_context(serving(map_folder, *_WEB))
        address, sent = stack.enter_context(_counting(server.port("web")))
        if network:
            address = stack.enter_context(relaying(PROFILES[network], address, 0))
        browser = stack.enter_context(chromium(video))
        browser.allow_camera()
        page = browser.open(f"http://{address}/", scripts=[RECORDER])
        page.until_it_says(map_folder.name)
        sent.clear()
        started_s = page.evaluate("performance.now() / 1000")
        page.click("Start the camera")
        if mishap:
            mishap(page, server)
        page.until("shown.some((frame, index) => frame.number < shown[index - 1]?.number)")
        frames = shown_frames(page)
        sent_bytes = sum(sent)
    wraps = np.flatnonzero(np.diff([number for number, _, _ in frames]) < 0)
    one_pass = frames[: wraps[0] + 1]
    posed = [(time_s, tracked.track_ms) for _, time_s, tracked in one_pass if tracked.pose]
    figures = {"bytes_per_s": sent_bytes / (frames[-1][1] - started_s)}
    if posed:
        figures |= {"first_pose_s": posed[0][0] - started_s, "track_ms": np.median(posed, axis=0)[1]}
    return {number: tracked for number, _, tracked in one_pass}, figures


def _score(tracked: dict[int, Tracked], figures: Figures, truth: list[Rigid]) -> Figures:
    found = errors(tracked.values(), [truth[number] for number in tracked]).reshape(-1, 2)
    posed_m = found[np.isfinite(found[:, 0]), 0]
    return figures | {
        "shown": len(tracked) / len(truth),
        "coverage": len(posed_m) / len(truth),
        "within": (found < (0.05, 5)).all(axis=1).sum() / len(truth),
        "median_m": np.median(posed_m) if len(posed_m) else None,
        "max_m": max(posed_m, default=None),
    }


def _stop_server(page: Page, server: ServerProcess) -> None:
    page.until(f"shown.at(-1)?.number >= {_STOP_FRAME - 4}")
    server.process.send_signal(signal.SIGSTOP)
    try:
        time.sleep(_STOP_S + 0.15)
    finally:
        server.process.send_signal(signal.SIGCONT)


@contextmanager
def _counting(target: str) -> Iterator[tuple[str, list[int]]]:
    """A relay on loopback, and the sizes of all that its clients send, HTTP's headers included."""
    address = Address.parse(target)
    sent = list[int]()

    class Relay(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            with suppress(OSError), socket.create_connection((address.host, address.port)) as server:
                for end in (self.request, server):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while chunk := (source := select.select([self.request, server], [], [])[0][0]).recv(2**16):
                    (self.request if source is server else server).sendall(chunk)
                    sent.append(0 if source is server else len(chunk))

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        threading.Thread(target=relay.serve_forever).start()
        try:
            yield f"127.0.0.1:{relay.server_address[1]}", sent
        finally:
            relay.shutdown()


if __name__ == "__main__":
    run_parts(__doc__, {"kitchen": kitchen, "desk": desk, "labels": labels})
