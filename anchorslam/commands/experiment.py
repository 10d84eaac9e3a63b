from typing import Annotated

from typer import Option

from anchorslam.commands.options import (
    CameraFile,
    Fps,
    MapOption,
    OutFolder,
    Reference,
    Source,
    own_truth,
    parse_numbers,
    recording_of,
)


def experiment(
    source: Source,
    map_folder: MapOption,
    out: OutFolder,
    networks: Annotated[
        str, Option(metavar="A,B", help="Profiles, TOML files or traces, with commas between.")
    ] = "wifi,3g",
    repeats: Annotated[int, Option(min=1, help="Runs of each condition.")] = 1,
    jpeg_quality: Annotated[
        str | None, Option(metavar="A,B", help="Qualities to sweep, such as 40,85.")
    ] = None,
    jpeg_width: Annotated[
        str | None, Option(metavar="A,B", help="Image widths to sweep, such as 320,640.")
    ] = None,
    reference: Reference = None,
    camera: CameraFile = None,
    fps: Fps = 30.0,
) -> None:
    """Track one recording over several networks. Writes results.csv, results.json and report.html."""
    from anchorslam.terminal import Bars, show
    from slam_io.logs.poses import read_trajectory
    from slam_lab.network.experiment import Experiment
    from slam_lab.network.profiles import read_profile

    reference = reference or own_truth(source)
    rows = Experiment(
        recording_of(source, camera, fps),
        map_folder,
        [read_profile(name.strip()) for name in networks.split(",")],
        repeats,
        [*map(int, parse_numbers(jpeg_quality, "--jpeg-quality"))] if jpeg_quality else [None],
        [*map(int, parse_numbers(jpeg_width, "--jpeg-width"))] if jpeg_width else [None],
        read_trajectory(reference) if reference else None,
    ).run(out, Bars())
    lines = {
        f"{number}. {row['network']}": (
            f"first global pose {row['first_global_pose_s']} s, round trip {row['round_trip_ms']} ms"
        )
        for number, row in enumerate(rows, start=1)
    }
    show({**lines, "report": out / "report.html"})
