"""The base of all settings: frozen, typed and validated."""

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from slam_core.errors import InputError


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(describe_invalid(error)) from None


def describe_invalid(error: ValidationError) -> str:
    """The first fault that pydantic found, in one line."""
    fault = error.errors()[0]
    name = ".".join(map(str, fault["loc"]))
    if fault["type"] == "missing":
        return f"{name} is missing"
    return f"{name or 'the value'} is {repr(fault['input'])[:60]}: {fault['msg'].lower()}"
