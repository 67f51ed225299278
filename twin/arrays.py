"""Array types and their memory, and the base of records whose arrays cannot change."""

import ctypes
import platform
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Codes: TypeAlias = NDArray[np.int8]
Flags: TypeAlias = NDArray[np.bool_]
Rows: TypeAlias = NDArray[np.uint32]  # unsigned, so that kernels skip the test for negative indices
Records: TypeAlias = NDArray[Any]

_Array = TypeVar("_Array", bound=NDArray[Any])

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # of glibc's `mallopt`


def return_large_arrays_when_freed(nodes: int) -> None:
    """Have this process give each freed array of over 80 numbers a node back to the system.

    glibc would keep them up to 32 MB, for each thread apart, which adds a fifth to a city's memory.
    Smaller ones are scratch space, which would cost page faults each time.
    """
    if platform.libc_ver()[0] == "glibc":
        library, largest = ctypes.CDLL(None), min(640 * nodes, 1 << 28)
        library.mallopt(_M_MMAP_THRESHOLD, largest)
        library.mallopt(_M_TRIM_THRESHOLD, 4 * largest)
        library.mallopt(_M_ARENA_MAX, 1)


def frozen(own: _Array) -> _Array:
    """Makes a new array read-only, so that `FrozenArrays` need not copy it."""
    own.setflags(write=False)
    return own


class FrozenArrays:
    """Gives a frozen dataclass read-only arrays.

    A writable array is copied, so its maker cannot change it either. The same array object
    therefore always holds the same values, which the solver relies on to skip work.
    """

    def __post_init__(self) -> None:
        for name, value in self.__dict__.items():
            if isinstance(value, np.ndarray) and (value.base is not None or value.flags.writeable):
                self.__dict__[name] = frozen(value.copy())
