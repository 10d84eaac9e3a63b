import re
import subprocess

import pytest
import typer

from anchorslam.cli import app
from tests.support import COMMAND, ROOT, cli, refusal

COMMANDS = typer.main.get_command(app)
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, heading in re.findall(r"\]\(([^)#:]+)#?([^):]*)\)", page.read_text()):
        target = page.parent / path
        assert target.exists(), path
        titles = re.findall(r"(?m)^#+ (.*)", target.read_text()) if heading else [""]
        assert heading in [title.lower().replace(" ", "-") for title in titles], heading


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_modules_that_a_page_names_exist(page):
    packages = "|".join(path.name for path in ROOT.iterdir() if (path / "__init__.py").is_file())
    for path in re.findall(rf"`((?:{packages}|tests)/[\w/.]+)`", page.read_text()):
        assert (ROOT / path).exists(), path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_that_a_page_shows_have_their_options(page):
    code = "\n".join(re.findall(r"`+([^`]*)`+", page.read_text())).replace("\\\n", "")
    for words in map(str.split, re.findall(r"(?m)^anchorslam ([a-z].*)", code)):
        command = COMMANDS
        while hasattr(command, "commands") and words:
            command = command.commands[words.pop(0)]
        known = {
            name for parameter in command.params for name in (*parameter.opts, *parameter.secondary_opts)
        }
        assert {word for word in words if word.startswith("--")} <= known | {"--help"}, command.name


def test_the_readme_leads_to_every_page():
    listed = re.findall(r"\]\(([^)#]+\.md)\)", PAGES[0].read_text())
    assert {ROOT / path for path in listed} == set(PAGES[1:])


def test_help_groups_the_commands_and_loads_nothing_heavy():
    assert all(task in cli("--help") for task in ("Start here", "Prepare a place", "Localize", "Measure"))
    assert "bool" not in cli("--help") + cli("track", "--help")
    command = [COMMAND[0], "-X", "importtime", *COMMAND[1:], "--help"]
    assert "numpy" not in subprocess.run(command, capture_output=True, text=True, check=True).stderr


@pytest.mark.parametrize(
    ("option", "needed"),
    [
        ("--network", "--server"),
        ("--tls-ca", "--server"),
        ("--imu-calibration", "--imu"),
        ("--prior-sigma", "--mesh"),
    ],
)
def test_an_option_that_would_do_nothing_is_refused(visit, tmp_path, option, needed):
    assert f"{option} has no effect without {needed}" in refusal(
        "track", visit, "--out", tmp_path, option, "x"
    )
