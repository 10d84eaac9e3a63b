"""python -m map_builder.scanning SCAN MAP MAX_SECONDS: build a scan, and print each `Step` as JSON."""

import fcntl
import os
import sys
from pathlib import Path

from slam_core.runtime.children import exit_with_parent


def main(scan: Path, folder: Path, max_s: float) -> None:
    exit_with_parent()  # Before the builder is imported, which takes seconds.
    from map_builder.scanning.build import Reporter, build_scan
    from slam_core.runtime.threads import single_threaded_libraries

    single_threaded_libraries()
    # The build of a server that was just killed may still be ending.
    fcntl.flock(os.open(scan.parent, os.O_RDONLY), fcntl.LOCK_EX)
    with os.fdopen(os.dup(1), "w") as pipe:
        os.dup2(2, 1)  # What libraries print goes to the log.
        build_scan(scan, folder, max_s, Reporter(pipe, scan, folder))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]))
