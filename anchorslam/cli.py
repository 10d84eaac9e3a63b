"""The `anchorslam` command."""

import os
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from anchorslam import __version__
from anchorslam.commands import (
    annotate,
    calibrate,
    demo,
    evaluate,
    experiment,
    load,
    localize,
    map_build,
    map_compress,
    map_export,
    map_extend,
    map_from_mesh,
    map_import,
    map_info,
    map_scale,
    map_upgrade,
    map_view,
    models_install,
    refine,
    serve,
    share,
    track,
)
from slam_core.errors import AnchorSlamError


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


def _with_bare_flags(parameters: list[Any]) -> list[Any]:
    """Typer's help would show `--tls <bool>`, as if a flag took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


_STYLE: dict[str, Any] = {
    "cls": _Group,
    "no_args_is_help": True,
    "add_completion": False,
    "pretty_exceptions_enable": False,
    "rich_markup_mode": "markdown",
}

app = typer.Typer(help="A self-hosted visual positioning system. Start with `anchorslam demo`.", **_STYLE)
maps = typer.Typer(help="Build, inspect and convert maps.", **_STYLE)
models = typer.Typer(help="Install the learned features, which work at night.", **_STYLE)

_COMMANDS: list[tuple[str, str, Callable[..., None]]] = [
    ("Start here", "demo", demo.demo),
    ("Prepare a place", "calibrate", calibrate.calibrate),
    ("Prepare a place", "annotate", annotate.annotate),
    ("Localize", "serve", serve.serve),
    ("Localize", "share", share.share),
    ("Localize", "track", track.track),
    ("Localize", "localize", localize.localize),
    ("Measure", "refine", refine.refine),
    ("Measure", "eval", evaluate.evaluate),
    ("Measure", "experiment", experiment.experiment),
    ("Measure", "load", load.load),
]
_MAP_COMMANDS: dict[str, Callable[..., None]] = {
    "build": map_build.build,
    "import": map_import.import_colmap,
    "from-mesh": map_from_mesh.from_mesh,
    "extend": map_extend.extend,
    "scale": map_scale.scale,
    "upgrade": map_upgrade.upgrade,
    "compress": map_compress.compress,
    "info": map_info.info,
    "view": map_view.view,
    "export": map_export.export,
}

for task, name, command in _COMMANDS:
    app.command(name, cls=_Command, rich_help_panel=task)(command)
for name, command in _MAP_COMMANDS.items():
    maps.command(name, cls=_Command)(command)
models.command("install", cls=_Command)(models_install.install)
app.add_typer(models, name="models", rich_help_panel="Start here")
app.add_typer(maps, name="map", rich_help_panel="Prepare a place")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"anchorslam {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    # Before NumPy loads: its BLAS would otherwise start threads that spin beside the tracker.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        app(arguments, prog_name="anchorslam")
    except AnchorSlamError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        sys.exit(
            f"error: {where}{error.strerror or error}: check the path, its permissions and the free space"
        )
