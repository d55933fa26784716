"""Compile loops with numba: on first use, for fixed types, and cached where that is possible.

numba's cache notices a change only in the file of the entry point, so keep a kernel's loops in one file.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numba

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# Reordering lets sums use vector instructions. The other fast-math flags would break NaN and infinity.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def reads(dtype: str, dimensions: int = 1, layout: str = "C") -> Any:
    """Name the type of an array that is only read. It admits writable and read-only arrays alike."""
    return numba.types.Array(getattr(numba, dtype), dimensions, layout, readonly=True)


def writes(dtype: str, dimensions: int = 1) -> Any:
    """Name the type of a contiguous array that is written."""
    return numba.types.Array(getattr(numba, dtype), dimensions, "C")


INTEGER, REAL = numba.int64, numba.float64


def inner(loop: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Mark a function that only compiled code calls."""
    return cast("Callable[Arguments, Returned]", numba.njit(no_cpython_wrapper=True, **_OPTIONS)(loop))


class Kernel(Generic[Arguments, Returned]):
    """A loop that Python calls. Its first call compiles every signature, and no later call compiles any."""

    def __init__(self, loop: Callable[Arguments, Returned], signatures: list[tuple[Any, ...]]) -> None:
        self._loop = loop
        self._signatures = signatures

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        return self._compiled(*arguments, **keywords)

    @cached_property
    def _compiled(self) -> Callable[Arguments, Returned]:
        try:
            return self._compile(cache=True)
        except Exception:  # No writable folder, a full disk or a torn file. A fault of ours recurs below.
            self._discard_cache()
            return self._compile(cache=False)

    def _compile(self, cache: bool) -> Callable[Arguments, Returned]:
        compiled = numba.njit(self._signatures, cache=cache, nogil=True, **_OPTIONS)(self._loop)
        return cast("Callable[Arguments, Returned]", compiled)

    def _discard_cache(self) -> None:
        with suppress(OSError, RuntimeError):
            numba.njit(cache=True)(self._loop).recompile()


def kernel(
    *signatures: tuple[Any, ...],
) -> Callable[[Callable[Arguments, Returned]], Kernel[Arguments, Returned]]:
    """Mark a function that Python calls, with the argument types that it takes."""
    return lambda loop: Kernel(loop, list(signatures))
