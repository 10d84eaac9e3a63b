import json
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import anchorslam
from anchorslam.commands.options import Json
from anchorslam.terminal import Bars, show


def evaluate(
    estimate: Annotated[Path, Argument(help="A TUM, KITTI, EuRoC or VINS trajectory.")],
    reference: Annotated[Path, Argument(help="The trajectory that counts as true.")],
    align: Annotated[
        Literal["none", "rigid", "similarity", "orientation"], Option(help="What to fit before comparing.")
    ] = "none",
    tolerance: Annotated[
        float, Option(metavar="SECONDS", min=0, help="How far apart two times may be and still pair.")
    ] = 0.005,
    report: Annotated[
        Path | None,
        Option(metavar="FILE", help="The HTML report. By default ESTIMATE.eval.html, unless --json."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Score a trajectory: absolute and relative error, recall, jitter and coverage."""
    report = report or (None if as_json else estimate.with_suffix(".eval.html"))
    figures = anchorslam.evaluate(
        estimate, reference, align=align, tolerance_s=tolerance, report=report, progress=Bars()
    ).figures()
    if as_json:
        print(json.dumps(figures))
    else:
        show({**figures, "report": report})
