"""YAML, JSON and XML as plain data. Nothing in a file is executed, fetched or expanded."""

import json
import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import yaml
from defusedxml import DefusedXmlException, ElementTree

from slam_core.errors import InputError


def parse_yaml(text: str, path: Path) -> Any:
    """Mappings, lists and strings. Tags such as OpenCV's are ignored, and aliases refused."""
    text = re.sub(r"(?im)^\s*%YAML.*$", "", text).expandtabs(4)
    text = re.sub(r"(?m)^(\s*[\w.]+):(?=[^\s/])", r"\1: ", text)  # OpenCV allows `key:value`.
    try:
        if any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(text, yaml.BaseLoader)):
            raise InputError(f"{path} uses YAML aliases, which are not read: write the values out")
        return next(filter(None, yaml.load_all(text, yaml.BaseLoader)), None)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}, line {mark.line + 1}," if mark else str(path)
        raise InputError(f"{where} is not valid YAML: correct it or export it again") from None


def parse_json(text: str, path: Path) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}): correct it or export it again") from None


def parse_xml(text: str, path: Path) -> Element:
    """The root element, with namespaces dropped and tags in lower case."""
    try:
        root: Element = ElementTree.fromstring(re.sub(r"(?i)<\?xml.*?\?>", "", text).strip())
    except DefusedXmlException:
        raise InputError(f"{path} declares XML entities, which are not read: remove them") from None
    except ParseError as error:
        raise InputError(f"{path} is not valid XML ({error}): correct it or export it again") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root


def lower_keys(data: Any) -> Any:
    if isinstance(data, dict):
        return {str(key).lower(): lower_keys(value) for key, value in data.items()}
    return data
