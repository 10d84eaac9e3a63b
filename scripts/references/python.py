"""The Python reference, from the public names' signatures and docstrings.

It fails if a public signature names a type that is not public.
"""

import ast
import builtins
import inspect
import sys
import textwrap
from collections.abc import Iterator
from itertools import pairwise, zip_longest
from typing import Any, Literal, get_origin

import anchorslam

_MEMBERS = {
    "ImuRig": "imu_from_camera rate_noise force_noise rate_walk force_walk camera_delay_s",
    "Annotation": "kind vertices text indices colour id moved",
    "AnchorSlamError": "",
    "Camera": "width height fx fy cx cy distortion lens centred matrix pixels rays resized",
    "Estimate": "time_s state pose smooth_pose local_map world_from_local inliers hint coarse confidence "
    "position_sigma orientation_sigma_deg since_anchor_s",
    "Evaluation": "estimate truth scale coverage median_m rmse_m median_deg errors_m errors_deg figures",
    "Frame": "time_s name camera gps prior grey colour",
    "Geodetic": "latitude_deg longitude_deg height_m to_enu from_enu geo_pose",
    "Localization": "fix reason focal_factor coarse",
    "Quality": "verdict advice",
    "Recording": "name length calibrated __iter__",
    "Rigid": "rotation translation from_quaternion from_matrix quaternion matrix angle_deg apply inverse "
    "__matmul__",
    "Server": "address map tls ca_file token",
    "Session": "__init__ track finish close annotate update_annotation remove_annotation annotations "
    "undelivered geo_pose camera warnings",
    "Similarity": "scale rotation translation apply move inverse __matmul__",
    "Surface": "vertices colours triangles hit",
    "Trajectory": "times_s rotations positions of pose at moved",
    "UndeliveredEdit": "action id annotation reason local_map",
    "UndeliveredWarning": "edits",
    "View": "name time_s camera world_from_camera",
    "WorldFrame": "metric up origin heights scale_sigma up_sigma_deg",
}
"""The public members of classes that also serve inside. Of any other class, all are public."""
_UNLISTED_ARGUMENTS = {("open_recording", "live"), ("Locator", "settings"), ("Locator", "memory")}
"""They keep working, and take internal types."""
_ALIASES = {
    "StrPath": "A path as a `str` or a `Path`. For a map, a `Map` will do.",
    "Source": "The path or address of [a source](../inputs.md#what-is-read), or a `Recording`.",
    "OnProgress": "A function that takes a `ProgressUpdate`, or None.",
    "Floats": "A NumPy array of floats.",
    "Ints": "A NumPy array of integers.",
    "Image": "A NumPy array of bytes: grey as (height, width), or BGR as (height, width, 3).",
    "Vector": "A tuple of x, y and z.",
}
_STANDARD = {"Any", "ArrayLike", "Callable", "Iterable", "Iterator", "Literal", "Path", "Self", "Sequence"}
_PUBLIC: list[str] = anchorslam.__all__  # type: ignore[attr-defined]
_WIDTH = 100
_AMBER = anchorslam.Annotation.colour  # The one default that is unreadable in decimal.


def page() -> Iterator[str]:
    yield "# Python reference"
    yield (
        "All of this is imported from `anchorslam`, and keeps working in later releases. What is not listed\n"
        "may change. [The guide](../api.md) has examples. A keyword that is not explained here means the\n"
        "same as the [command's option](commands.md) of that name."
    )
    rows = [f"| `{name}` | {meaning} |" for name, meaning in _ALIASES.items()]
    yield "\n".join(["| in signatures | is |", "|---|---|", *rows])
    for title, names in (
        ("Functions", filter(str.islower, _PUBLIC)),
        ("Classes", (n for n in _PUBLIC if not n.islower())),
    ):
        listed = list(names)
        yield f"## {title}"
        yield ", ".join(f"[{name}](#{name.lower()})" for name in listed)
        for name in listed:
            yield f"### {name}"
            yield from _Entry(name).blocks()


class _Entry:
    """One public function or class."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._value = inspect.unwrap(getattr(anchorslam, name))

    def blocks(self) -> Iterator[str]:
        node = _definition(self._value)
        if isinstance(node, ast.FunctionDef):
            yield f"```python\n{self._signature(node, self._value, wrap=True)}\n```"
            yield ast.get_docstring(node) or ""
            return
        yield ast.get_docstring(node) or ""
        bases = [base for base in self._value.__bases__ if base.__module__ != "builtins"]
        yield " ".join(f"It has all that a `{b.__name__}` has." for b in bases if b.__name__ in _PUBLIC)
        owners = [*(base for base in bases if base.__name__ == "Edit"), self._value]
        members = {name: line for owner in owners for name, line in self._members(owner)}
        yield "\n".join(members[name] for name in _MEMBERS.get(self._name, " ".join(members)).split())

    def _members(self, owner: type) -> Iterator[tuple[str, str]]:
        """Each listed member's name and line. Attributes that `__init__` declares count too."""
        body = _definition(owner).body
        own = [
            statement
            for node in body
            if getattr(node, "name", "") == "__init__"
            for statement in ast.walk(node)
        ]
        for node, following in pairwise([*body, *own, ast.Pass()]):
            name = _name_of(node)
            if not name or not self._is_listed(name):
                continue
            if isinstance(node, ast.FunctionDef):
                form = self._signature(node, owner)
                about = ast.get_docstring(node) or ""
            else:
                form = self._attribute(name, node, owner)
                about = (
                    getattr(getattr(following, "value", None), "value", "")
                    if isinstance(following, ast.Expr)
                    else ""
                )
            yield name, f"- `{form}` {' '.join(str(about).split())}".rstrip()

    def _is_listed(self, name: str) -> bool:
        if self._name in _MEMBERS:
            return name in _MEMBERS[self._name].split()
        return not name.startswith("_") or (name == "__init__" and self._name != "Map")

    def _attribute(self, name: str, node: ast.AST, owner: type) -> str:
        if not isinstance(node, ast.AnnAssign):
            return name
        default = node.value if isinstance(node.target, ast.Name) else None
        if isinstance(default, ast.Call):  # Pydantic's Field, or a dataclass's.
            default = next((each.value for each in default.keywords if each.arg == "default"), None)
        return f"{name}: {self._type(node.annotation, owner)}{_default(default, owner)}"

    def _signature(self, node: ast.FunctionDef, owner: Any, wrap: bool = False) -> str:
        decorators = " ".join(map(ast.unparse, node.decorator_list))
        if "property" in decorators:
            return f"{node.name}: {self._type(node.returns, owner)}"
        given = node.args
        defaults = dict(zip_longest(given.args[::-1], given.defaults[::-1]))
        defaults |= dict(zip(given.kwonlyargs, given.kw_defaults, strict=True))

        def written(arguments: list[ast.arg]) -> list[str]:
            return [
                f"{each.arg}: {self._type(each.annotation, owner)}{_default(defaults.get(each), owner)}"
                for each in arguments
                if each.arg != "self" and (self._name, each.arg) not in _UNLISTED_ARGUMENTS
            ]

        keywords = written(given.kwonlyargs)
        star = [f"*{written([given.vararg])[0]}"] if given.vararg else ["*"] * bool(keywords)
        parts = [*written(given.args), *star, *keywords]
        name = f"{self._name}.{node.name}" if "staticmethod" in decorators else node.name
        result = f" -> {self._type(node.returns, owner)}".removesuffix(" -> None")
        line = f"{self._name if node.name == '__init__' else name}({', '.join(parts)}){result}"
        if wrap and len(line) > _WIDTH:
            return "\n".join([f"{name}(", *(f"    {part}," for part in parts), f"){result}"])
        return line

    def _type(self, annotation: ast.expr | None, owner: Any) -> str:
        """The annotation as it is written, with each alias of a `Literal` spelled out."""
        assert annotation is not None
        text = ast.unparse(annotation)
        dotted = [node for node in ast.walk(annotation) if isinstance(node, ast.Attribute)]
        modules = [node.value for node in dotted]
        plain = [node for node in ast.walk(annotation) if isinstance(node, ast.Name) and node not in modules]
        for written in dict.fromkeys(map(ast.unparse, [*dotted, *plain])):
            name = written.rpartition(".")[2]
            if name in (*_PUBLIC, *_ALIASES, *_STANDARD) or hasattr(builtins, name):
                text = text.replace(written, name)
            elif get_origin(value := _resolve(written, owner)) is Literal:
                text = text.replace(written, repr(value).removeprefix("typing."))
            else:
                raise TypeError(f"{self._name} names the type {name}, which anchorslam does not export")
        return text


def _definition(value: Any) -> ast.FunctionDef | ast.ClassDef:
    node = ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]
    assert isinstance(node, ast.FunctionDef | ast.ClassDef)
    return node


def _name_of(node: ast.AST) -> str | None:
    """What a statement defines: a method, a field, a member of an enum, or an attribute of `self`."""
    if isinstance(node, ast.FunctionDef):
        return node.name
    if isinstance(node, ast.AnnAssign):
        return ast.unparse(node.target).removeprefix("self.")
    if isinstance(node, ast.Assign) and (target := ast.unparse(node.targets[0])).startswith("self."):
        return target.removeprefix("self.")
    return target if isinstance(node, ast.Assign) and target.isupper() else None


def _resolve(expression: str, owner: Any) -> object:
    return eval(expression, vars(sys.modules[owner.__module__]))


def _default(value: ast.expr | None, owner: Any) -> str:
    if value is None:
        return ""
    text = repr(_resolve(value.id, owner)) if isinstance(value, ast.Name) else ast.unparse(value)
    return f" = {text}".replace(str(_AMBER), f"0x{_AMBER:X}")
