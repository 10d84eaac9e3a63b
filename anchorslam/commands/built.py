"""What `map build` and `map extend` print."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from anchorslam.commands.options import show_map

if TYPE_CHECKING:
    from slam_core.maps.manifest import Manifest


def show_built(folder: Path, manifest: Manifest, offer_parts: bool = False) -> None:
    """The map, its check, and a warning if views were left out or the check found a fault."""
    from anchorslam.terminal import say, show
    from map_builder.checking.report import report_path

    show_map(folder, manifest)
    if quality := manifest.quality:
        show(quality.in_words() | {"report": str(report_path(folder))})
        if count := sum(stretch.views for stretch in quality.left_out):
            has_parts = offer_parts and any(stretch.part for stretch in quality.left_out)
            say(
                f"warning: {count} views are left out"
                + (". --all-parts writes the other parts too" if has_parts else "")
            )
        if quality.self_check.faults:
            say("warning: the self-check found faults: look at the report before you use this map")
