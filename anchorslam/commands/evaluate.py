import json
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from anchorslam.commands.options import Json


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
    from anchorslam.terminal import Bars, show
    from slam_lab.evaluation import accuracy
    from slam_lab.evaluation.inputs import read_pair
    from slam_lab.evaluation.report import write_accuracy_report

    result = accuracy.evaluate(*read_pair(estimate, reference, tolerance, Bars()), align, tolerance, Bars())
    report = report or (None if as_json else estimate.with_suffix(".eval.html"))
    if as_json:
        print(json.dumps(result.figures()))
    else:
        show({**result.figures(), "report": report})
    if report:
        write_accuracy_report(report, result, f"{estimate} against {reference}, alignment: {align}")
