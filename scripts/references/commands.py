"""The command reference, from the definitions that `--help` shows."""

import inspect
from collections.abc import Iterator
from itertools import groupby
from typing import Any, Literal, get_args, get_origin

import typer

from anchorslam.cli import app

_INTRODUCTION = """\
`anchorslam COMMAND --help` shows the same. Results go to standard output, and progress and notes to standard
error. Bad input ends a command with one line that names the cause and the remedy, and exit code 1. A wrong
option gives exit code 2."""


def page() -> Iterator[str]:
    commands = dict(_commands(typer.main.get_command(app)))
    yield "# Commands"
    yield _INTRODUCTION
    rows = [
        f"| [`{name}`](#{name.replace(' ', '-')}) | {_summary(each)} |" for name, each in commands.items()
    ]
    yield "\n".join(["| command | does |", "|---|---|", *rows])
    for name, command in commands.items():
        yield from _section(name, command)


def _commands(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, command in sorted(group.commands.items()):
        if hasattr(command, "commands"):
            yield from _commands(command, f"{name} ")
        elif not command.hidden:
            yield prefix + name, command


def _summary(command: Any) -> str:
    return " ".join(command.help.partition("\n\n")[0].split())


def _section(name: str, command: Any) -> Iterator[str]:
    shown = [parameter for parameter in command.params if not parameter.hidden]
    usage = [_form(each) if each.required else f"[{_form(each)}]" for each in shown if _in_usage(each)]
    yield f"## {name}"
    yield f"```text\nanchorslam {name} {' '.join([*usage, '[OPTIONS]'])}\n```"
    yield inspect.cleandoc(command.help)
    for panel, parameters in groupby(sorted(shown, key=_panel), key=_panel):
        rows = [_row(parameter) for parameter in parameters]
        yield "\n".join([f"| {panel or 'General'} | meaning | default |", "|---|---|---|", *rows])


def _is_option(parameter: Any) -> bool:
    return bool(parameter.opts[0].startswith("-"))


def _in_usage(parameter: Any) -> bool:
    return bool(parameter.required) or not _is_option(parameter)


def _panel(parameter: Any) -> str:
    return parameter.rich_help_panel if isinstance(parameter.rich_help_panel, str) else ""


def _form(parameter: Any) -> str:
    """How it is typed, such as `--out DIR`."""
    if not _is_option(parameter):
        return str(parameter.metavar or parameter.name.upper())
    if parameter.is_flag:
        return ", ".join([*parameter.opts, *parameter.secondary_opts])
    return f"{parameter.opts[0]} {parameter.metavar or _values(parameter.type_descriptor.annotation)}"


def _values(annotation: Any) -> str:
    if get_origin(annotation) is Literal:
        return "|".join(get_args(annotation))
    return {int: "N", float: "NUMBER"}.get(annotation, "TEXT")


def _row(parameter: Any) -> str:
    default = parameter.default
    if parameter.required:
        default = "required"
    elif default is True:
        default = "on"
    elif default is None or default is False or default == "":
        default = ""
    else:
        default = f"`{default:g}`" if isinstance(default, float) else f"`{default}`"
    cells = (f"`{_form(parameter)}`", parameter.help or "", default)
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"
