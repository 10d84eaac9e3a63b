"""The examples of docs/api.md, run from a wheel and outside the checkout."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.S)
PRINTED = [
    r"<Map .*>\n(9\d|100)% of the frames have a pose, \d\.\d mm off in the median\n",
    r"\d+ views, \d+ points, up is \[.*\]\n\[.*'There'\]\n",
    r"the camera is at \[.*\]\n\[.*'I was here'.*\]\n",
    r"global \[.*\]\n",
    r"(\[.*\]\n){2}",
]


@pytest.fixture(scope="module")
def installed(once):
    """The wheel's content. Numba's cache is copied in, as compiling again would take minutes."""

    def install(folder):
        build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", folder]
        subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
        shutil.unpack_archive(next(folder.glob("*.whl")), folder, "zip")
        for source in folder.rglob("*.py"):
            original = ROOT / source.relative_to(folder)
            shutil.copystat(original, source)
            for cached in original.parent.glob(f"__pycache__/{source.stem}.*.nb?"):
                (source.parent / "__pycache__").mkdir(exist_ok=True)
                shutil.copy(cached, source.parent / "__pycache__")

    return once("wheel", install)


@pytest.mark.parametrize(
    ("example", "printed"),
    list(zip(EXAMPLES, PRINTED, strict=True)),
    ids=["whole", "maps", "tracking", "odometry", "image"],
)
def test_an_example_runs_and_nothing_else_is_printed(
    example, printed, installed, survey, visit, room_map, server, tmp_path
):
    (tmp_path / "cache/demo").mkdir(parents=True)
    (tmp_path / "cache/demo/survey").symlink_to(survey)
    (tmp_path / "cache/demo/visit").symlink_to(visit)
    shutil.copytree(room_map, tmp_path / "cache/demo/map")
    script = example.replace("127.0.0.1:50051", server).replace(
        "poses=", "surface=False, poses="
    )  # For time.
    (tmp_path / "script.py").write_text(script)
    environment = os.environ | {"PYTHONPATH": str(installed)}
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0 and not done.stderr, done.stderr
    assert re.fullmatch(printed, done.stdout), done.stdout


def test_the_wheel_is_typed(installed):
    packages = {path.parent.name for path in installed.glob("*/__init__.py")} - {"web_client"}
    assert {path.parent.name for path in installed.glob("*/py.typed")} == packages
    assert (installed / "anchorslam/__init__.pyi").is_file()


def test_mypy_passes_the_examples_and_finds_a_wrong_call(tmp_path):
    """From the checkout, where `make lint` has filled mypy's cache."""
    scripts = {f"example{number}.py": example for number, example in enumerate(EXAMPLES)}
    scripts["wrong.py"] = "import anchorslam\nanchorslam.open_map('a').views[0].pose\nanchorslam.open_maps\n"
    for name, script in scripts.items():
        (tmp_path / name).write_text(script)
    command = [sys.executable, "-m", "mypy", "--strict", *(tmp_path / name for name in scripts)]
    found = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout
    assert re.findall(r"(\w+\.py:\d+): error", found) == ["wrong.py:2", "wrong.py:3"], found
