"""YAML, JSON and XML as plain data. Nothing in a file is executed, fetched or expanded."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import yaml
from defusedxml import DefusedXmlException, ElementTree

from slam_core.errors import InputError
from slam_core.storage.reading import parse_json

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_MAX_DEPTH = 50  # Of nesting. Deeper YAML is refused before the parser overflows the stack.


@contextmanager
def refusing_bad_values(origin: object, fault: str, remedy: str) -> Iterator[None]:
    """Report a field that is missing, or has the wrong type or shape, as an `InputError` about `origin`."""
    try:
        yield
    except KeyError as error:
        raise InputError(f"{origin} has no {error}: {remedy}") from None
    except (ValueError, TypeError, IndexError, AttributeError, ArithmeticError, RecursionError) as error:
        raise InputError(f"{origin} {fault} ({error}): {remedy}") from None


def parse_yaml(text: str, path: Path) -> Any:
    """Mappings, lists and strings. Tags such as OpenCV's are ignored, and aliases refused."""
    text = re.sub(r"(?im)^[ \t]*%YAML.*$", "", text).expandtabs(4)
    text = re.sub(r"(?m)^( *[\w.]+):(?=[^\s/])", r"\1: ", text)  # OpenCV allows `key:value`.
    try:
        depth = 0
        for event in yaml.parse(text, _LOADER):
            if isinstance(event, yaml.AliasEvent):
                raise InputError(f"{path} uses YAML aliases, which are not read: write the values out")
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > _MAX_DEPTH:
                raise RecursionError
        return next(filter(None, yaml.load_all(text, _LOADER)), None)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}, line {mark.line + 1}," if mark else str(path)
        raise InputError(f"{where} is not valid YAML: correct it or export it again") from None


def parse_xml(text: str, path: Path) -> Element:
    """The root element, with namespaces dropped and tags in lower case."""
    try:
        root: Element = ElementTree.fromstring(re.sub(r"(?i)<\?xml[^<>]*\?>", "", text).strip())
    except DefusedXmlException:
        raise InputError(f"{path} declares XML entities, which are not read: remove them") from None
    except ParseError as error:
        raise InputError(f"{path} is not valid XML ({error}): correct it or export it again") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root


def lower_keys(data: Any, depth: int = _MAX_DEPTH) -> Any:
    """Nested mappings with their keys in lower case. Lists are left as they are."""
    if isinstance(data, dict) and depth:
        return {str(key).lower(): lower_keys(value, depth - 1) for key, value in data.items()}
    return data


def read_document(text: str, path: Path) -> dict[str, Any]:
    """YAML, JSON or OpenCV's XML as nested mappings with lower-case keys."""
    if text.lstrip().startswith("<"):
        data = _xml_data(parse_xml(text, path))
    else:
        data = (parse_json if text.lstrip().startswith("{") else parse_yaml)(text, path)
    return lower_keys(data) if isinstance(data, dict) else {}


def numbers(value: Any) -> list[float]:
    """The numbers of a list, a nested list, a matrix with `data` or a line of text."""
    if isinstance(value, dict):
        return numbers(value["data"])
    if isinstance(value, list):
        return [number for item in value for number in numbers(item)]
    words = re.split(r"[\s;]+|,\s", str(value).strip())
    words = words[0].split(",") if len(words) == 1 and words[0].count(",") > 1 else words
    return [float(word.replace(",", ".")) for word in words if word]


def _xml_data(element: Element) -> Any:
    return {child.tag: _xml_data(child) for child in element} if len(element) else element.text or ""
