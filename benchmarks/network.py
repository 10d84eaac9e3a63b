"""kitchen-b in the map of kitchen-a over slow links, through a server's crash, and as sessions churn."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import numpy as np
import psutil

from benchmarks.harness import anchorslam, map_of, run_parts, table
from slam_client.playback.job import TrackJob
from slam_client.sessions.session import Estimate, Session, State
from slam_client.settings import ClientSettings
from slam_core.runtime.addresses import free_address
from slam_core.runtime.progress import SILENT
from slam_core.storage.files import make_folder
from slam_core.wire import encode
from slam_core.wire.channels import Server
from slam_core.wire.generated.localization_pb2_grpc import LocalizationStub
from slam_core.wire.messages import KeyframeRequest
from slam_io.recordings.recording import Frame
from slam_io.recordings.sources import open_recording
from slam_lab.network.script import make_script, read_script, write_script
from slam_lab.servers import serving


def links(data: Path, work: Path) -> None:
    folder = map_of(data / "kitchen-a", work)
    out = work / "experiment"
    anchorslam(
        "experiment", data / "kitchen-b", "--map", folder, "--networks", "wifi,3g,edge,flaky", "--out", out
    )
    columns = {
        "first global pose (s)": ("first_global_pose_s", 1, 2),
        "round trip (ms)": ("round_trip_ms", 1, 0),
        "±": ("round_trip_ms_sd", 1, 0),
        "request (kB)": ("bytes_per_request", 0.001, 1),
        "within 5 cm, 5° (%)": ("within_5cm_5deg", 100, 1),
        "tracking, median (ms)": ("track_ms_median", 1, 1),
    }
    table(
        "Over shaped links",
        {row["network"]: row for row in json.loads((out / "results.json").read_text())["runs"]},
        columns,
    )


class FixClock:
    """When each answer with a fix reached the tracker."""

    def __init__(self) -> None:
        self.times_s: list[float] = []

    def see(self, frame: Frame, estimate: Estimate, session: Session) -> None:
        fixes = sum(round_trip.inliers > 0 for round_trip in session.round_trips)
        self.times_s += [time.time()] * (fixes - len(self.times_s))


def crash(data: Path, work: Path) -> None:
    folder = map_of(data / "kitchen-a", work)
    address = str(free_address())
    job = TrackJob(
        open_recording(data / "kitchen-b"), Server(address), ClientSettings(), watchers=[fixes := FixClock()]
    )
    with ThreadPoolExecutor() as pool:

        def kill_and_restart() -> float:
            time.sleep(6)
            first.process.kill()
            time.sleep(3)
            with serving(folder, listen=address):
                restarted_s = time.time()
                time.sleep(12)
            return restarted_s

        with serving(folder, listen=address) as first:
            restart = pool.submit(kill_and_restart)
            outcome = job.run(work / "run")
    states = [frame.state is State.GLOBAL for frame in outcome.frames]
    answers_s = np.array(fixes.times_s) - restart.result()
    row = {"lost": states[states.index(True) :].count(False), "back": answers_s[answers_s > 0].min()}
    columns = {
        "frames that lose the global pose": ("lost", 1.0, 0),
        "anchors again, after it listens (s)": ("back", 1.0, 2),
    }
    table("The server is killed, and started again 3 s later", {"": row}, columns)


def churn(data: Path, work: Path) -> None:
    if not (script := work / "load/keyframes.zip").exists():
        write_script(
            make_folder(script.parent) / script.name, make_script(open_recording(data / "kitchen-b"), SILENT)
        )
    with serving(map_of(data / "kitchen-a", work)) as server:
        process = psutil.Process(server.process.pid)
        before, after = (_come_and_go(server.address, script, count, process) / 1e6 for count in (200, 1000))
    print(f"\nThe server holds {before:.0f} MB after 200 sessions, and {after:.0f} MB after 1,000 more.")


def _come_and_go(address: str, script: Path, sessions: int, server: psutil.Process) -> int:
    """Each session sends one keyframe. Returns the server's memory afterwards."""
    cue = read_script(script)[0]
    request = encode.keyframe_request(KeyframeRequest(0, 0, 0, cue.image, {0: cue.local_from_camera}), "")

    def session(number: int) -> None:
        with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
            (answer,) = LocalizationStub(channel).Track(iter([request]))
            assert answer.fix.inliers

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(session, range(sessions)))
    return sum(process.memory_full_info().pss for process in (server, *server.children()))


if __name__ == "__main__":
    run_parts(__doc__, {"links": links, "crash": crash, "churn": churn})
