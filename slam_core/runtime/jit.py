"""Compilation of the few loops that NumPy cannot express."""

from collections.abc import Callable
from functools import partial
from typing import ParamSpec, TypeVar, cast

import numba

_P = ParamSpec("_P")
_R = TypeVar("_R")

# Everything in fast-math except the assumption that there is no NaN or infinity.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def compiled(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile on first use, keep the machine code on disk, and run without the interpreter lock."""
    jit = partial(numba.njit, function, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
    try:
        return cast(Callable[_P, _R], jit(cache=True))
    except RuntimeError:  # No folder can be written, as in a read-only container. Each process compiles anew.
        return cast(Callable[_P, _R], jit(cache=False))
