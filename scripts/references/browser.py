"""The browser library's reference, from its declaration files."""

import re
from collections.abc import Iterator
from pathlib import Path

_MODULES = {"anchorslam": "anchorslam.d.ts", "anchorslam/three": "anchorslam-three.d.ts"}
_COMMENT = r"(?:/\*\*((?:(?!\*/).)*)\*/\s*)?"
_EXPORT = re.compile(
    _COMMENT
    + r"^export (?:(?:class|interface) (\w+)([^{\n]*)\{\n(.*?)^\}|((?:type|function|const) (\w+).*?);$)",
    re.S | re.M,
)
_MEMBER = re.compile(_COMMENT + r"(\w.*?);\n(?=\n|  [\w/]|\Z)", re.S)


def page(folder: Path) -> Iterator[str]:
    yield "# Browser API"
    yield "[The guide](../browser-library.md) has examples. Types are written as in TypeScript."
    for module, file in _MODULES.items():
        yield f"## Module {module}"
        source = (folder / file).read_text(encoding="utf-8")
        exports = _EXPORT.findall(source)
        if len(exports) != source.count("\nexport ") + source.startswith("export "):
            raise ValueError(f"{file} has a kind of export that the reference cannot show")
        for comment, name, heritage, body, declaration, declared in exports:
            yield f"### {name or declared}"
            yield _prose(comment)
            if declaration:
                yield f"`{_one_line(declaration)}`"
                continue
            yield f"It {heritage.strip()}." if heritage.strip() else ""
            members = _MEMBER.findall(body)
            yield "\n".join(f"- `{_one_line(member)}` {_prose(about)}".rstrip() for about, member in members)


def _one_line(text: str) -> str:
    return " ".join(text.split()).replace("= | ", "= ")


def _prose(comment: str) -> str:
    text = _one_line(re.sub(r"(?m)^\s*\*", "", comment))
    return re.sub(r"@param (\w+)", r"`\1`:", text)
