"""Compilation with numba."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def compiled(function: Callable[_Arguments, _Result], **options: bool) -> Callable[_Arguments, _Result]:
    """Compile on first use, and keep the machine code on disk if any cache directory is writable."""
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        dispatcher = numba.njit(**options)(function)
    return cast("Callable[_Arguments, _Result]", dispatcher)


def compiled_bare(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For code that allocates nothing. It counts no references, and threads can run it side by side."""
    return compiled(function, nogil=True, _nrt=False)
