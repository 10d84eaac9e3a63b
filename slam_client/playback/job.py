"""Tracking a whole recording."""

import gc
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Protocol

from slam_client.engines.interface import Setup
from slam_client.link.updates import RoundTrip
from slam_client.playback.feeds import Feed, Step
from slam_client.playback.local_maps import RestartLog, write_local_paths
from slam_client.playback.outcome import FrameRecord, Outcome, live_trajectory
from slam_client.playback.pacing import Playback
from slam_client.sessions.session import Estimate, Session
from slam_client.settings import ClientSettings
from slam_client.spool import Spool
from slam_core.errors import InputError
from slam_core.reports.geo_output import write_coarse_positions, write_geo_poses
from slam_core.reports.uncertainty import write_uncertainty
from slam_core.runtime.progress import SILENT, Progress
from slam_core.runtime.signals import stopping_on_signal
from slam_core.runtime.stopwatch import Stopwatch
from slam_core.runtime.threads import single_threaded_libraries
from slam_core.storage.files import make_folder, write_json
from slam_core.wire.channels import Server
from slam_io.recordings.recorder import Recorder
from slam_io.recordings.recording import Frame, Recording


class Watcher(Protocol):
    """Something that is shown every frame, such as the status line or the overlay video."""

    def see(self, frame: Frame, estimate: Estimate, session: Session) -> None: ...


@dataclass(frozen=True)
class TrackJob:
    recording: Recording
    server: Server | None = None
    settings: ClientSettings = field(default_factory=ClientSettings)
    network: str | None = None
    """The name of the profile that the link is shaped by, for the summary."""
    feed: Feed = Feed()
    watchers: Sequence[Watcher] = ()
    duration_s: float | None = None
    record: Path | None = None
    progress: Progress = SILENT

    def run(self, out: Path) -> Outcome:
        """Writes `live.txt`, `final.txt`, `uncertainty.csv` and `summary.json`, also when interrupted."""
        make_folder(out)
        single_threaded_libraries()
        if (first := next(iter(self.recording), None)) is None:
            raise InputError(f"{self.recording.name} has no frames: check the source")
        with ExitStack() as stack:
            recorder = None
            if self.record:
                recorder = stack.enter_context(closing(Recorder(self.record, self.recording)))
            setup = Setup(first.camera, self.settings, self.server, self.recording.calibrated)
            session, step = self.feed.open(setup)
            stack.enter_context(session)
            stack.enter_context(stopping_on_signal(self.recording.stop))
            outcome = self._track(session, step, recorder, out)
        live = outcome.live
        outcome.final.write(out / "final.txt")
        write_local_paths(out, outcome.local_paths)
        for omission in outcome.omissions:
            self.progress.note(omission)
        write_uncertainty(out / "uncertainty.csv", live.times_s, outcome.sigmas(live), outcome.supported)
        for name, poses in (("live.txt", live), ("final.txt", outcome.final)):
            write_geo_poses(out / name, poses, outcome.frame, sigmas=outcome.sigmas(poses))
        coarse = [(frame.time_s, frame.coarse) for frame in outcome.frames if frame.coarse]
        write_coarse_positions(out / "coarse.csv", coarse, outcome.frame)
        write_json(out / "summary.json", outcome.summary())
        return outcome

    def _track(self, session: Session, step: Step, recorder: Recorder | None, out: Path) -> Outcome:
        realtime = self.settings.pace == "realtime"
        playback = Playback(self.recording, realtime, self.duration_s, self.feed.colour)
        wants_world = self.server is not None or session.map is not None
        frames = Spool[FrameRecord]()
        round_trips = Spool[RoundTrip]()
        warnings: dict[str, None] = {}
        restarts = RestartLog()

        def keep_reports() -> None:
            """The session keeps only its latest round trips and warnings, and the summary needs all."""
            for round_trip in session.round_trips_after(len(round_trips)):
                round_trips.append(round_trip)
            warnings.update(dict.fromkeys(session.warnings))

        gc.freeze()  # Or a full collection would walk every imported module, in the middle of a frame.
        cpu_started_s = time.process_time()
        try:
            for frame, image in playback:
                watch = Stopwatch()
                estimate = step(session.camera.fit(image), frame.time_s, frame.prior)
                frames.append(FrameRecord.of(estimate, watch.lap_ms(), playback.elapsed_s))
                keep_reports()
                if restart := restarts.add(estimate):
                    self.progress.note(str(restart))
                for watcher in self.watchers:
                    watcher.see(frame, estimate, session)
                if recorder:
                    recorder.add(frame)
        finally:
            live_trajectory(list(frames), wants_world).write(out / "live.txt")
            gc.unfreeze()
        scenery = session.scenery()
        final_poses = session.finish()
        for warning in session.warnings:
            if warning not in warnings:  # It came after the last frame, so no watcher has seen it.
                self.progress.note(warning)
        keep_reports()
        if playback.unusable:
            self.progress.note(
                f"skipped {playback.unusable} frames that could not be decoded, or that repeat a time"
            )
        return Outcome(
            source=self.recording.name,
            frames=list(frames),
            dropped=playback.dropped,
            wants_world=wants_world,
            metric=self.feed.metric,
            final_poses=final_poses,
            round_trips=list(round_trips),
            keyframes=session.keyframe_count,
            cpu_s=time.process_time() - cpu_started_s + session.other_cpu_s,
            frame=session.map.frame if session.map else None,
            points=session.map.points if session.map else scenery.points_in_local,
            warnings=list(warnings | dict.fromkeys(self.recording.incidents.warnings)),
            settings=self._settings_used(session),
            interrupted=self.recording.stop.is_set(),
            restarts=restarts.restarts,
        )

    def _settings_used(self, session: Session) -> dict[str, object]:
        return self.settings.model_dump() | {
            "server": self.server.address if self.server else None,
            "network": self.network,
            "calibrated": self.recording.calibrated,
            "camera": asdict(session.camera),
        }
