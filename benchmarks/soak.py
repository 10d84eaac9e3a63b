"""Real-time sessions annotate a rendered room while workers are killed, the map is rebuilt in place and
the server is restarted. Prints a table of the faults and one of the checks, and fails if a check does."""

from __future__ import annotations

import argparse
import itertools
import math
import multiprocessing
import secrets
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from multiprocessing.synchronize import Event
from pathlib import Path
from typing import Any, TypeVar

import grpc
import numpy as np
import psutil

from anchorslam import Annotation, Camera, ClientSettings, Estimate, Server, Session, State, open_recording
from benchmarks.harness import Figures, anchorslam, build_map, hardware, table
from slam_core.runtime.addresses import free_address
from slam_core.runtime.threads import single_threaded_libraries
from slam_core.wire import decode, encode
from slam_core.wire.generated import localization_pb2 as pb
from slam_core.wire.generated.localization_pb2_grpc import LocalizationStub
from slam_core.wire.messages import Jpeg, Prior
from slam_io.logs.poses import read_trajectory
from slam_lab.scenes import places
from slam_lab.scenes.filming import Film, room_survey, room_visit
from slam_lab.servers import serving

_T = TypeVar("_T")
CAMERA = Camera.centred(480, 360, 375.0)
SETTINGS = ClientSettings(close_timeout_s=45)  # Long enough to close during a restart of the server.
FPS = 30
WORKERS = 2
SHORT_SESSION_S = 40.0  # One client keeps its session throughout. The other closes and reopens this often.
EDITS = 150  # Of each caller in a run. An edit rewrites the whole file, so many more would slow the server.
BURST_S = 3.0
QUERIES = 20  # The frames that the probe sends in turn. They are neighbours, so each costs about the same.

MAX_CALL_S = 60.0  # The server answers within 50 s whatever fails, so a longer call has hung.
MAX_RECOVERY_S = 120.0
MIN_THROUGHPUT_SHARE = 0.7  # Of that before any fault. With one of two workers missing it would be 0.5.
MAX_MOVED_M = 0.001
MAX_POSE_ERROR_M = 0.05
MAX_MEMORY_GROWTH = 0.1


@dataclass
class Record:
    """What one caller did and saw. Times are on the monotonic clock, which all processes share."""

    acknowledged: dict[str, Annotation | None] = field(default_factory=dict)
    """What each id must hold at the end. None if it was removed."""
    unacknowledged: int = 0
    longest_call_s: float = 0.0
    fixes_s: list[float] = field(default_factory=list)
    errors: list[tuple[float, float]] = field(default_factory=list)
    """The time of each frame with a global pose, and its position error."""

    def timed(self, call: Callable[..., _T], *arguments: Any) -> _T:
        started_s = time.monotonic()
        try:
            return call(*arguments)
        finally:
            self.longest_call_s = max(self.longest_call_s, time.monotonic() - started_s)


class Client:
    """Walks to and fro in real time, and adds, changes and removes labels. It runs in its own process."""

    def __init__(self, visit: Path, server: Server, edit_every_s: float, stop: Event) -> None:
        self._visit = visit
        self._server = server
        self._edit_every_s = edit_every_s
        self._stop = stop
        self._record = Record()

    def run(self, session_s: float, results: multiprocessing.Queue[Record]) -> None:
        single_threaded_libraries()
        while not self._stop.is_set():
            session = self._record.timed(Session, CAMERA, self._server, SETTINGS)
            edits = self._walk(session, time.monotonic() + session_s)
            self._record.timed(session.close)
            failed = {left.id for left in session.undelivered}
            self._record.acknowledged |= {key: label for key, label in edits.items() if key not in failed}
            self._record.unacknowledged += len(failed)
        results.put(self._record)

    def _walk(self, session: Session, until_s: float) -> dict[str, Annotation | None]:
        images = [frame.grey() for frame in open_recording(self._visit)]
        truth = read_trajectory(self._visit / "groundtruth.txt")
        rows = [*range(len(images)), *range(len(images) - 2, 0, -1)]
        edits: dict[str, Annotation | None] = {}
        next_edit_s = 0.0
        answered = 0
        for number in itertools.count():
            row = rows[number % len(rows)]
            now_s = time.monotonic()
            estimate = self._record.timed(session.track, images[row], number / FPS)
            round_trips = session.round_trips_after(answered)
            answered += len(round_trips)
            self._record.fixes_s += [now_s for round_trip in round_trips if round_trip.inliers]
            is_last = self._stop.is_set() or now_s > until_s
            if estimate.state is State.GLOBAL and estimate.pose:
                error_m = np.linalg.norm(estimate.pose.translation - truth.positions[row])
                self._record.errors.append((now_s, float(error_m)))
                if now_s > next_edit_s or is_last:  # The last edit is left for `close` to deliver.
                    self._record.timed(_edit, session, estimate, edits)
                    next_edit_s = now_s + self._edit_every_s
            if is_last:
                break
            time.sleep(max(now_s + 1 / FPS - time.monotonic(), 0))
        return edits


def _edit(session: Session, at: Estimate, edits: dict[str, Annotation | None]) -> None:
    """Add a label 2 m ahead. After every third, also change the first of the three and remove the second."""
    assert at.pose
    session.annotate(label := Annotation("label", at.pose.apply(np.array([0, 0, 2.0])), "added"), at)
    edits[label.id] = label
    if len(edits) % 3 == 0:
        changed, removed, _ = list(edits)[-3:]
        session.update_annotation(update := replace(label, id=changed, text="changed"), at)
        session.remove_annotation(removed)
        edits |= {changed: update, removed: None}


class Site:
    """The server under test, the faults that befall it, and direct gRPC calls to it."""

    def __init__(self, work: Path, stack: ExitStack) -> None:
        self._work = work
        self._running = stack.enter_context(ExitStack())
        self.server = Server(str(free_address()), token=secrets.token_hex(16))
        self.record = Record()
        (work / "tokens").write_text(f"{self.server.token} annotate")
        options = [("grpc.enable_http_proxy", 0), ("grpc.max_reconnect_backoff_ms", 1000)]
        self._stub = LocalizationStub(
            stack.enter_context(grpc.insecure_channel(self.server.address, options))
        )
        # The server refuses an image for a minute once two workers have died with it, so these must differ.
        images = [Jpeg(path.read_bytes(), CAMERA) for path in sorted(work.glob("visit/rgb/*.jpg"))[:QUERIES]]
        self._queries = itertools.cycle([encode.localize_request(image, Prior(), "") for image in images])
        self._start()

    def processes(self) -> list[psutil.Process]:
        """The front, the fork server, and then the workers."""
        front = psutil.Process(self._process.pid)
        return [front, *sorted(front.children(), key=lambda child: (child.create_time(), child.pid))]

    def kill(self, rows: slice) -> None:
        """Kill some of `processes` while requests are running."""
        with ThreadPoolExecutor(1) as thread:
            thread.submit(self.throughput, 1.0)
            time.sleep(0.5)
            for process in self.processes()[rows]:
                process.kill()

    def restart(self, kill: bool) -> None:
        if kill:
            self._process.kill()
        self._running.close()
        self._start()

    def rebuild(self) -> None:
        """Build from other photos with no poses, so that the builder itself must find the old frame."""
        workers = set(self.processes()[2:])
        anchorslam("map", "build", self._work / "resurvey", "--out", self._work / "map")
        _wait_until(lambda: not workers & set(self.processes()))

    def is_whole(self) -> bool:
        return self.localizes() and len(self.processes()) == 2 + WORKERS

    def localizes(self) -> bool:
        answer = self._call(self._stub.Localize, next(self._queries))
        return bool(answer and answer.HasField("fix"))

    def throughput(self, seconds: float = BURST_S) -> float:
        """Images localized a second, with two callers for each worker."""
        started_s = time.monotonic()

        def count(caller: int) -> int:
            in_time = itertools.takewhile(lambda _: time.monotonic() < started_s + seconds, itertools.count())
            return sum(self.localizes() for _ in in_time)

        with ThreadPoolExecutor(2 * WORKERS) as callers:
            return sum(callers.map(count, range(2 * WORKERS))) / (time.monotonic() - started_s)

    def annotate_until(self, stop: Event, every_s: float) -> None:
        """Add labels with no client library in between, so that an answer is exactly an acknowledgement."""
        rng = np.random.default_rng(0)
        while not stop.wait(every_s):
            label = Annotation("label", rng.uniform(-2, 2, 3), "direct")
            if self._call(self._stub.Annotate, pb.AnnotateRequest(annotation=encode.annotation(label))):
                self.record.acknowledged[label.id] = label
            else:
                self.record.unacknowledged += 1

    def annotations(self) -> dict[str, Annotation]:
        _wait_until(self.localizes)
        described = decode.description(self._call(self._stub.Describe, pb.DescribeRequest()))
        return {annotation.id: annotation for annotation in described.annotations}

    def _start(self) -> None:
        flags = "--workers", str(WORKERS), "--tokens", str(self._work / "tokens")
        served = serving(self._work / "map", *flags, listen=self.server.address)
        self._process = self._running.enter_context(served).process

    def _call(self, method: Any, request: object) -> Any:
        """The answer, or None after an error."""
        with suppress(grpc.RpcError):
            return self.record.timed(lambda: method(request, MAX_CALL_S, self.server.metadata))
        return None


def _wait_until(condition: Callable[[], bool]) -> None:
    deadline_s = time.monotonic() + MAX_RECOVERY_S
    while not condition():
        if time.monotonic() > deadline_s:
            sys.exit(f"the server did not recover within {MAX_RECOVERY_S:.0f} s")
        time.sleep(0.1)


def _memory(processes: list[psutil.Process]) -> int:
    """The proportional set size, in which a shared page counts once."""
    total = 0
    for process in processes:
        with suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total


def render(work: Path) -> None:
    film = Film(places.room(), CAMERA)
    build_map(film.record(work / "survey", room_survey(24)), work / "map")
    (film.record(work / "resurvey", room_survey(19)[1:12]) / "groundtruth.txt").unlink()
    film.record(work / "visit", room_visit()[:120])


def inflict(site: Site, clients: list[int], seconds: float) -> dict[str, Figures]:
    """Cause the faults at even intervals, and measure after each. `clients` are process ids.

    Those that reset the server's memory come first. The rest repeat in rounds, over which it must stay flat.
    """
    faults: dict[str, Callable[[], None]] = {
        "no fault": lambda: None,
        "SIGKILL, restart": lambda: site.restart(kill=True),
        "SIGTERM, restart": lambda: site.restart(kill=False),
        "fork server and workers killed": lambda: site.kill(slice(1, None)),
    }
    for number in range(1, math.ceil(seconds / 200) + 1):
        faults[f"map rebuilt, round {number}"] = site.rebuild
        faults[f"a worker killed, round {number}"] = lambda: site.kill(slice(2, 3))
        faults[f"all workers killed, round {number}"] = lambda: site.kill(slice(2, None))
    rows = {}
    started_s = time.monotonic()
    for number, (name, fault) in enumerate(faults.items(), 1):
        print(f"{time.monotonic() - started_s:4.0f} s: {name}", file=sys.stderr, flush=True)
        fault_s = time.monotonic()
        fault()
        _wait_until(site.is_whole)
        whole_s = time.monotonic()
        time.sleep(max(started_s + seconds * number / len(faults) - BURST_S - whole_s, BURST_S))
        trees = [[process, *process.children()] for process in map(psutil.Process, clients)]
        rows[name] = {
            "took_s": whole_s - fault_s,
            "server_bytes": _memory(site.processes()),
            "client_bytes": sum(map(_memory, trees)),
            "per_s": site.throughput(),
            "span_s": (whole_s, time.monotonic()),
        }
    return rows


def soak(work: Path, seconds: float) -> tuple[dict[str, Figures], list[Record], dict[str, Annotation]]:
    """Returns the figures after each fault, the clients' records and the probe's, and the final content."""
    context = multiprocessing.get_context("spawn")
    stop = context.Event()
    results: multiprocessing.Queue[Record] = context.Queue()
    edit_every_s = max(seconds / EDITS, 2.0)
    with ExitStack() as stack:
        site = Site(work, stack)
        client = Client(work / "visit", site.server, edit_every_s, stop)
        processes = [context.Process(target=client.run, args=(s, results)) for s in (np.inf, SHORT_SESSION_S)]
        for process in processes:
            process.start()
            stack.callback(process.kill)
        probe = threading.Thread(target=site.annotate_until, args=(stop, edit_every_s), daemon=True)
        probe.start()
        _wait_until(lambda: sum(label.text == "added" for label in site.annotations().values()) > 3)
        rows = inflict(site, [process.pid for process in processes if process.pid], seconds)
        stop.set()
        probe.join()
        records = [results.get(timeout=2 * MAX_CALL_S) for _ in processes]
        site.restart(kill=True)  # Only what is on disk counts.
        return rows, [*records, site.record], site.annotations()


def report(rows: dict[str, Figures], records: list[Record], stored: dict[str, Annotation]) -> bool:
    """Print both tables, and return whether every check passed."""
    for row in rows.values():
        start_s, end_s = row["span_s"]
        errors = [error for record in records for time_s, error in record.errors if start_s < time_s < end_s]
        row["error_m"] = float(np.median(errors or [np.inf]))
        row["fixes"] = min(sum(start_s < t < end_s for t in record.fixes_s) for record in records[:-1])
    columns = {
        "until whole again (s)": ("took_s", 1.0, 1),
        "then images a second": ("per_s", 1.0, 1),
        "fixes, the lesser client": ("fixes", 1.0, 0),
        "median error (cm)": ("error_m", 100.0, 1),
        "server (MB)": ("server_bytes", 1e-6, 0),
        "clients (MB)": ("client_bytes", 1e-6, 0),
    }
    table("After each fault", rows, columns)

    expected = {key: label for record in records for key, label in record.acknowledged.items()}
    pairs = [(label, stored.get(key)) for key, label in expected.items()]
    lost = sum((label and label.text) != (found and found.text) for label, found in pairs)
    moved_m = max(np.abs(label.vertices - found.vertices).max() for label, found in pairs if label and found)
    series = {name: [row[name] for row in rows.values()] for name, _, _ in columns.values()}
    checks = {  # Each has its value and the most that it may be.
        f"lost, of {len(expected)} acknowledged labels": (lost, 0),
        "edits that sessions could not deliver": (sum(record.unacknowledged for record in records[:-1]), 0),
        "furthest that a label moved (m)": (moved_m, MAX_MOVED_M),
        "worst median error of the sessions (m)": (max(series["error_m"]), MAX_POSE_ERROR_M),
        "longest call (s)": (max(record.longest_call_s for record in records), MAX_CALL_S),
        "faults after which a client got no fix": (series["fixes"].count(0), 0),
        "largest share of throughput lost": (
            1 - min(series["per_s"]) / series["per_s"][0],
            1 - MIN_THROUGHPUT_SHARE,
        ),
    }
    for whose in ("server", "client"):
        if len(rounds := np.reshape(series[f"{whose}_bytes"][4:], (-1, 3)).max(axis=1)) > 1:
            growth = rounds[-1] / rounds[0] - 1
            checks[f"growth of {whose} memory, first round to last"] = growth, MAX_MEMORY_GROWTH
        else:
            print(f"\nThe growth of {whose} memory is not checked: that takes a run of over 200 s.")
    print("\n### Checks\n\n| | value | limit | |\n|---|---:|---:|---|")
    for name, (value, limit) in checks.items():
        print(f"| {name} | {value:.3g} | {limit:.3g} | {'passed' if value <= limit else 'FAILED'} |")
    return all(value <= limit for value, limit in checks.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10.0, help="slow recoveries lengthen a short run")
    arguments = parser.parse_args()
    single_threaded_libraries()
    hardware()
    with tempfile.TemporaryDirectory() as scratch:
        render(work := Path(scratch))
        if not report(*soak(work, 60 * arguments.minutes)):
            sys.exit("a check failed")


if __name__ == "__main__":
    main()
