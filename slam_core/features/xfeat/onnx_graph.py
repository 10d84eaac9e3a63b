"""Writing a small feed-forward network in ONNX's format, with no need for the `onnx` package.

A model is a protobuf message. The keywords below are the names of its fields in `onnx.proto`.
"""

from collections.abc import Sequence

import numpy as np

from slam_core.arrays import Floats

_IR_VERSION = 8
_OPSET = 17
_FLOAT = 1
"""The code of a tensor's element type."""

Attribute = int | str | Sequence[int]


class Graph:
    """A network from one input to several outputs. Adding a tensor returns its name."""

    def __init__(self) -> None:
        self._fields: list[bytes] = []

    def input(self, *shape: int | str) -> str:
        """A side that is given by a name may have any length."""
        sides = b"".join(_field(1, _field(1 if isinstance(side, int) else 2, side)) for side in shape)
        return self._add(11, 1, _tensor_type(_field(2, sides)))

    def constant(self, values: Floats) -> str:
        sides = b"".join(_field(1, side) for side in values.shape)
        return self._add(5, 8, sides + _field(2, _FLOAT) + _field(9, np.asarray(values, "<f4").tobytes()))

    def node(self, operator: str, *inputs: str, **attributes: Attribute) -> str:
        fields = [_field(1, name) for name in inputs]
        fields += [_field(5, _field(1, name) + _attribute(value)) for name, value in attributes.items()]
        return self._add(1, 2, b"".join(fields) + _field(4, operator))

    def model(self, *outputs: str) -> bytes:
        """The content of an ONNX file."""
        ends = [_field(12, _field(1, name) + _tensor_type(b"")) for name in outputs]
        graph = b"".join([_field(2, "network"), *self._fields, *ends])
        return _field(1, _IR_VERSION) + _field(7, graph) + _field(8, _field(2, _OPSET))

    def _add(self, number: int, name_number: int, message: bytes) -> str:
        name = f"t{len(self._fields)}"
        self._fields.append(_field(number, message + _field(name_number, name)))
        return name


def _tensor_type(shape: bytes) -> bytes:
    return _field(2, _field(1, _field(1, _FLOAT) + shape))


def _attribute(value: Attribute) -> bytes:
    if isinstance(value, int):
        return _field(3, value) + _field(20, 2)
    if isinstance(value, str):
        return _field(4, value) + _field(20, 3)
    return b"".join(_field(8, each) for each in value) + _field(20, 7)


def _field(number: int, value: int | str | bytes) -> bytes:
    if isinstance(value, int):
        return _varint(number << 3) + _varint(value)
    content = value.encode() if isinstance(value, str) else value
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
