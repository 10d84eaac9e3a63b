"""The report of `anchorslam eval`."""

from pathlib import Path

import numpy as np

from slam_core.reports.page import Page
from slam_core.reports.plots import BLUE, frame_of, from_above, panels
from slam_lab.evaluation.accuracy import RECALL_THRESHOLDS, Evaluation


def write_accuracy_report(path: Path, evaluation: Evaluation, subtitle: str) -> None:
    figures = evaluation.figures()
    page = Page("Trajectory error", subtitle)
    page.figures(
        {
            "frames with a pose": f"{figures['coverage']:.1%}",
            "median error (cm)": 100 * figures["median_m"],
            "RMSE (cm)": 100 * figures["rmse_m"],
            "worst (cm)": 100 * figures["max_m"],
            "median error (°)": figures["median_deg"],
            "frame-to-frame RMSE (mm)": 1000 * figures["relative_rmse_m"],
            "frame-to-frame RMSE (°)": figures["relative_rmse_deg"],
            "jitter (mm)": 1000 * figures["jitter_m"],
            "scale applied": f"{figures['scale']:.4g}",
        }
    )
    recalls = {
        name.replace("_", ", ").replace("deg", "°"): f"{figures[f'within_{name}']:.1%}"
        for name in RECALL_THRESHOLDS
    }
    page.table("Frames within a distance and an angle", [recalls])
    paths = {"estimate": evaluation.estimate.positions, "reference": evaluation.reference.positions}
    page.plot("From above", from_above(frame_of(evaluation.truth, metric=True), np.empty((0, 3)), paths))
    figure, (metres, degrees) = panels(2)
    times_s = evaluation.truth.times_s - evaluation.reference.times_s[0]
    for axes, errors, label in (
        (metres, 100 * evaluation.errors_m, "position (cm)"),
        (degrees, evaluation.errors_deg, "orientation (°)"),
    ):
        axes.plot(times_s, errors, ".", markersize=3, color=BLUE)
        axes.set(ylabel=label, ylim=(0, None))
    degrees.set_xlabel("time (s)")
    page.plot("Error over time", figure)
    page.write(path)
