"""A load test from its source to its files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from slam_client.link.settings import LinkSettings
from slam_client.link.stream import connect
from slam_core.geometry.trajectory import Trajectory
from slam_core.runtime.progress import SILENT, Progress
from slam_core.runtime.threads import single_threaded_libraries
from slam_core.storage.files import make_folder, write_json
from slam_core.wire.channels import Server
from slam_io.recordings.recording import Recording
from slam_lab.network.capacity import Capacity
from slam_lab.network.load import SUMMARY_VERSION, Load, LoadSettings, run_load
from slam_lab.network.load_report import write_capacity_report, write_load_report
from slam_lab.network.script import Cue, make_script, read_script, with_reference, write_script
from slam_lab.network.waiting import wait_on_network_thread


@dataclass(frozen=True)
class LoadJob:
    source: Recording | Path
    """A recording, or the `keyframes.zip` of an earlier test."""
    server: Server
    settings: LoadSettings
    reference: Trajectory | None = None
    progress: Progress = SILENT

    def run(self, out: Path) -> dict[str, Any]:
        """Run one load test, write its files, and return the summary."""
        cues = self._prepare(out)
        load = Load(self.settings)
        try:
            wait_on_network_thread(run_load(load, cues, self.server, self.progress))
        finally:
            write_json(out / "summary.json", load.summary())
            write_load_report(out / "report.html", load, self._subtitle)
        return load.summary()

    def find_capacity(self, capacity: Capacity, out: Path) -> dict[str, Any]:
        """Run tests of more and more sessions, write the curve, and return the summary."""
        cues = self._prepare(out)

        def run(clients: int) -> dict[str, Any]:
            load = Load(self.settings.model_copy(update={"clients": clients}))
            wait_on_network_thread(run_load(load, cues, self.server, self.progress))
            return load.summary()

        try:
            capacity.find(run, self.settings.clients)
        finally:
            write_json(out / "summary.json", {"version": SUMMARY_VERSION, **capacity.summary()})
            write_capacity_report(out / "report.html", capacity, self._subtitle)
        return capacity.summary()

    @property
    def _subtitle(self) -> str:
        return f"{self.source.name} against {self.server.address}"

    def _prepare(self, out: Path) -> list[Cue]:
        """Check the server, and read or make the script."""
        make_folder(out)
        single_threaded_libraries()
        wait_on_network_thread(_check(self.server))
        if isinstance(self.source, Path):
            return with_reference(read_script(self.source), self.reference)
        network = self.settings.network
        jpeg_bytes = network.up_kbps * 1000 / 8 * LinkSettings().upload_s if network else None
        cues = with_reference(make_script(self.source, self.progress, jpeg_bytes), self.reference)
        write_script(out / "keyframes.zip", cues)
        return cues


async def _check(server: Server) -> None:
    async with connect(server) as connection:
        await connection.describe()
