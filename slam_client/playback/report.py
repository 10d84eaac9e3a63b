"""The report that every `anchorslam track` leaves."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from slam_client.playback.outcome import Outcome
from slam_client.sessions.session import State
from slam_core.reports.page import Page
from slam_core.reports.plots import BLUE, GREEN, GREY, ORANGE, RED, frame_of, from_above, panels

_STATE_COLOURS = {State.GLOBAL: GREEN, State.LOCAL: BLUE, State.INITIALIZING: ORANGE, State.LOST: RED}


def write_run_report(path: Path, outcome: Outcome) -> None:
    summary = outcome.summary()
    page = Page("Tracking run", outcome.source)
    page.figures(
        {
            "frames": summary["frames"],
            "tracked": summary["frames_tracked"],
            "with a global pose": summary["frames_localized"],
            "keyframes": summary["keyframes"],
            "first global pose (s)": summary["first_global_pose_s"],
            "position sigma, median": summary["position_sigma_median"],
            "orientation sigma, median (°)": summary["orientation_sigma_deg_median"],
            "longest without a fix (s)": summary["longest_without_fix_s"],
            "tracking, median (ms)": summary["track_ms_median"],
            "tracking, 99th percentile (ms)": summary["track_ms_p99"],
            "CPU a frame (ms)": summary["cpu_ms_per_frame"],
            "round trip, median (ms)": summary["round_trip_ms_median"],
            "sent (kB)": summary["bytes_sent"] / 1000,
        }
    )
    for line in filter(None, [summary["reason"], *map(str, outcome.restarts), *summary["warnings"]]):
        page.text(line)
    page.plot("The path over the map", path_over_map(outcome))
    page.plot("Timeline", _timeline(outcome))
    page.table(
        "Median milliseconds of a request", [summary["stage_ms_median"]] if outcome.round_trips else []
    )
    page.write(path)


def path_over_map(outcome: Outcome) -> Figure:
    frame = outcome.frame or frame_of(outcome.final, metric=outcome.metric)
    return from_above(
        frame, outcome.points, {"final": outcome.final.positions, "live": outcome.live.positions}
    )


def _timeline(outcome: Outcome) -> Figure:
    figure, rows = panels(6 if outcome.round_trips else 5, 1.25)
    start_s = outcome.frames[0].time_s if outcome.frames else 0.0
    times_s = np.array([frame.time_s for frame in outcome.frames]) - start_s
    for row, (state, colour) in enumerate(_STATE_COLOURS.items()):
        chosen = times_s[[frame.state is state for frame in outcome.frames]]
        rows[0].plot(chosen, np.full(len(chosen), row), "|", color=colour)
    rows[0].set_yticks(range(len(_STATE_COLOURS)), map(str, _STATE_COLOURS))
    rows[0].set_ylim(len(_STATE_COLOURS) - 0.5, -0.5)
    rows[1].plot(times_s, [frame.inliers for frame in outcome.frames], color=BLUE, linewidth=0.8)
    rows[1].set(ylabel="tracked points", ylim=(0, None))
    rows[2].plot(times_s, [frame.track_ms for frame in outcome.frames], color=GREY, linewidth=0.8)
    rows[2].set(ylabel="tracking (ms)", ylim=(0, None))
    sigmas = outcome.sigmas(live := outcome.live)
    metric = outcome.frame.metric if outcome.frame else outcome.metric
    unit = "m" if metric else "map units"
    for row, label in enumerate((f"position\nsigma ({unit})", "orientation\nsigma (°)")):
        rows[3 + row].plot(live.times_s - start_s, sigmas[:, row], ".", color=BLUE, markersize=2)
        rows[3 + row].set(ylabel=label, ylim=(0, None))
    if outcome.round_trips:
        colours = [GREEN if round_trip.inliers else RED for round_trip in outcome.round_trips]
        sent_s = [round_trip.time_s - start_s for round_trip in outcome.round_trips]
        rows[5].scatter(sent_s, [round_trip.round_trip_ms for round_trip in outcome.round_trips], 10, colours)
        rows[5].set(ylabel="round trip (ms)\ngreen: localized", ylim=(0, None))
    rows[-1].set_xlabel("time (s)")
    return figure
