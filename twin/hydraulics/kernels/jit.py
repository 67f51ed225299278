"""How kernels are compiled and cached."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger(__name__)
# Numba checks only a kernel's own file for changes, not the files of the kernels it calls.
# A digest of them all goes into each cached name, so that stale code is never loaded.
_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,  # no reference counting on the arrays passed between kernels
}


def kernel(function: Function) -> Function:
    """Compiles a function that Python calls. Its machine code is kept for later runs."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(Function, numba.njit(cache=True, fastmath={"contract"}, **_OPTIONS)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(Function, numba.njit(fastmath={"contract"}, **_OPTIONS)(function))


def inner(function: Function) -> Function:
    """Compiles a function that only kernels call."""
    return _for_kernels(function, fastmath={"contract"})


def inline(function: Function) -> Function:
    """As `inner`, for a function that must vanish into a loop so that the loop can vectorise."""
    return _for_kernels(function, fastmath={"contract"}, forceinline=True)


def summing(function: Function) -> Function:
    """As `inner`, for a loop whose sums may be taken in any order."""
    return _for_kernels(function, fastmath={"contract", "reassoc", "nsz"})


def _for_kernels(function: Function, **options: object) -> Function:
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function))


class _Notice(event.Listener):  # type: ignore[misc]
    """Explains the wait, once. Numba raises this event only when its cache has missed."""

    given = False

    def on_start(self, compiling: event.Event) -> None:
        is_ours = compiling.data["dispatcher"].py_func.__module__.startswith(__package__)
        if is_ours and not self.given:
            self.given = True
            _log.warning("Compiling the solver for this machine. Each part is compiled only once.")

    def on_end(self, compiling: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
