from typing import Annotated

from typer import Option

import anchorslam
from anchorslam.commands import options
from anchorslam.terminal import Bars, show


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
    runs = anchorslam.experiment(
        source,
        map_folder,
        out,
        networks=[name.strip() for name in networks.split(",")],
        repeats=repeats,
        jpeg_quality=_whole_numbers(jpeg_quality, "--jpeg-quality"),
        jpeg_width=_whole_numbers(jpeg_width, "--jpeg-width"),
        reference=reference,
        camera=camera,
        fps=fps,
        progress=Bars(),
    )
    lines = {
        f"{number}. {run.network}": (
            f"first global pose {run.first_global_pose_s} s, round trip {run.round_trip_ms} ms"
        )
        for number, run in enumerate(runs, start=1)
    }
    show({**lines, "report": out / "report.html"})


def _whole_numbers(text: str | None, option: str) -> list[int]:
    return [int(number) for number in options.parse_numbers(text, option)] if text else []
