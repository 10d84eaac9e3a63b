"""The whole product on a rendered room: build a map, serve it, and track another path in it."""

from __future__ import annotations

from contextlib import closing
from pathlib import Path

import numpy as np

from map_builder.building.build import MapBuilder
from slam_client.display.process import Display, DisplayOptions
from slam_client.playback.job import TrackJob, Watcher
from slam_client.playback.report import write_run_report
from slam_client.settings import ClientSettings
from slam_core.errors import AnchorSlamError
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.annotations import Annotation
from slam_core.reports.plots import from_above
from slam_core.runtime.progress import Progress
from slam_core.storage.files import make_folder
from slam_core.wire.channels import Server
from slam_io.recordings.sources import open_recording
from slam_lab.evaluation import evaluate
from slam_lab.scenes import places
from slam_lab.scenes.filming import Film, room_survey, room_visit
from slam_lab.servers import serving


def run_demo(out: Path, progress: Progress, watchers: list[Watcher]) -> dict[str, float]:
    """Write the recordings, the map and `run/` under `out`, and return the errors. It needs no model."""
    film = Film(places.room())
    survey = room_survey()
    visit = room_visit()
    map_folder = make_folder(out) / "map"
    run = out / "run"
    MapBuilder(map_folder, progress=progress).build(
        open_recording(film.record(out / "survey", survey, progress)), survey
    )
    AnnotationFile(map_folder).add(_content())
    recording = open_recording(film.record(out / "visit", visit, progress))
    progress.note("starting a server and a client. The first run also compiles the tracker's inner loops")
    with serving(map_folder) as server:
        link = Server(server.address, token=None)
        shown = DisplayOptions(overlay=run / "overlay.mp4", every_frame=True, server=link)
        with closing(Display(shown)) as display:
            settings = ClientSettings(cloud_points=20_000)
            outcome = TrackJob(recording, link, settings, watchers=[*watchers, display]).run(run)
    if outcome.interrupted:
        raise KeyboardInterrupt
    write_run_report(run / "report.html", outcome)
    if outcome.frame is None or len(outcome.live) < 3:
        raise AnchorSlamError(f"the demo got {outcome.summary()['reason']}. See {run / 'report.html'}")
    paths = {
        "tracked": outcome.live.positions,
        "the map's own path": survey.positions,
        "truth": visit.positions,
    }
    from_above(outcome.frame, outcome.points, paths).savefig(run / "trajectory.png", dpi=110)
    return evaluate(outcome.live, visit).figures()


def _content() -> list[Annotation]:
    """A pyramid on one crate, a cube on another, and a sign on the wall."""
    square = np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0.0]])
    pyramid = np.vstack([0.28 * square, [0, 0, 0.55]]) + (0.5, 1.7, 0.6)
    faces = [(k, (k + 1) % 4, 4) for k in range(4)]
    cube = np.vstack([0.2 * square, 0.2 * square + (0, 0, 0.4)]) + (-1.1, 1.8, 0.9)
    cube_edges = [(k + a, (k + b) % 4 + c) for k in range(4) for a, b, c in ((0, 1, 0), (4, 1, 4), (0, 0, 4))]
    sign = square[:, [0, 2, 1]] * (0.55, 0, 0.2) + (0.2, places.ROOM[1] / 2, 1.65)
    return [
        Annotation("mesh", pyramid, indices=np.array(faces), colour=0xFF3060, id="pyramid"),
        Annotation("wireframe", cube, indices=np.array(cube_edges), colour=0x00E5FF, id="cube"),
        Annotation("quad", sign, "anchorslam", id="sign"),
    ]
