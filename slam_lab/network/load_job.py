"""A load test from its source to its files."""

import asyncio
from pathlib import Path
from typing import Any

from slam_client.link.encoder import UPLOAD_S
from slam_client.link.stream import connect
from slam_core.files import make_folder, write_json
from slam_core.recordings.recording import Recording
from slam_core.runtime.progress import Progress
from slam_core.runtime.threads import single_threaded_libraries
from slam_core.wire.channels import Server
from slam_lab.network.load import Load, LoadSettings, run_load
from slam_lab.network.load_report import write_load_report
from slam_lab.network.script import make_script, read_script, write_script


def load_test(
    source: Recording | Path, server: Server, settings: LoadSettings, out: Path, progress: Progress
) -> dict[str, Any]:
    """Run a load test, write its files, and return the summary. `source` may be a `keyframes.zip`."""
    make_folder(out)
    single_threaded_libraries()
    asyncio.run(_check(server))
    if isinstance(source, Path):
        cues = read_script(source)
    else:
        cues = make_script(
            source, progress, settings.network.up_kbps * 125 * UPLOAD_S if settings.network else None
        )
        write_script(out / "keyframes.zip", cues)
    load = Load(settings)
    try:
        asyncio.run(run_load(load, cues, server, progress))
    finally:
        write_json(out / "summary.json", load.summary())
        write_load_report(out / "report.html", load, f"{source.name} against {server.address}")
    return load.summary()


async def _check(server: Server) -> None:
    async with connect(server) as connection:
        await connection.describe()
