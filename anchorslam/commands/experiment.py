from typing import Annotated

from typer import Option

from anchorslam.commands import options


def experiment(
    source: options.Source,
    map_folder: options.MapOption,
    out: options.OutFolder,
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
    reference: options.Reference = None,
    camera: options.CameraFile = None,
    fps: options.Fps = 30.0,
) -> None:
    """Track one recording over several networks. Writes results.csv, results.json and report.html."""
    from anchorslam.terminal import Bars, show
    from slam_lab.network.experiment import Experiment
    from slam_lab.network.profiles import read_profile

    rows = Experiment(
        options.recording_of(source, camera, fps),
        map_folder,
        [read_profile(name.strip(), Bars()) for name in networks.split(",")],
        repeats,
        [*map(int, options.parse_numbers(jpeg_quality, "--jpeg-quality"))] if jpeg_quality else [None],
        [*map(int, options.parse_numbers(jpeg_width, "--jpeg-width"))] if jpeg_width else [None],
        options.reference_of(reference, source),
    ).run(out, Bars())
    lines = {
        f"{number}. {row['network']}": (
            f"first global pose {row['first_global_pose_s']} s, round trip {row['round_trip_ms']} ms"
        )
        for number, row in enumerate(rows, start=1)
    }
    show({**lines, "report": out / "report.html"})
