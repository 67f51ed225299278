"""EPANET 2.3's own library, called directly, from whichever package brought it."""

import ctypes
import ctypes.util
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from enum import IntEnum
from functools import cache
from importlib import metadata
from itertools import repeat
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np

from twin.arrays import Floats, Indices
from twin.errors import TwinError

LIBRARY_VARIABLE = "TWIN_EPANET_LIBRARY"

_OLDEST_VERSION = 20300
_EPYT_LIBRARIES = {"win32": "win/epanet2.dll", "darwin": "mac/libepanet2.dylib"}
_FIRST_ERROR_CODE = 100  # lower codes are warnings
_STEADY = b"twin-steady"


class EpanetError(TwinError):
    """EPANET is missing, or refused a call."""


class Node(IntEnum):
    DEMAND = 9
    HEAD = 10


class Link(IntEnum):
    ROUGHNESS = 2
    MINOR_LOSS = 3
    FLOW = 8
    STATUS = 11
    SETTING = 12
    SPEED_PATTERN = 15


class Time(IntEnum):
    DURATION = 0
    HYDRAULIC_STEP = 1
    PATTERN_START = 4
    START_CLOCK = 10


class Option(IntEnum):
    TRIALS = 0
    ACCURACY = 1
    DEMAND_MULTIPLIER = 4
    EXTRA_TRIALS = 14


@cache
def _library() -> ctypes.CDLL:
    for path in _library_paths():
        with suppress(OSError, AttributeError):  # it is for another processor, or is not EPANET
            library, version = ctypes.CDLL(path), ctypes.c_int()
            library.EN_getversion(ctypes.byref(version))
            if version.value >= _OLDEST_VERSION:
                return library
    if named := os.environ.get(LIBRARY_VARIABLE):
        raise EpanetError(
            f"{LIBRARY_VARIABLE}: {named!r} is not EPANET 2.3's library for this machine"
        )
    raise EpanetError(
        "the demo's simulated town needs EPANET 2.3, and no installed package has it for "
        f"{platform.system()} on {platform.machine()}. Build it from "
        f"https://github.com/OpenWaterAnalytics/EPANET and set {LIBRARY_VARIABLE} to the path of "
        "its library, libepanet2. Every command but `twin demo` works without it"
    )


def _library_paths() -> Iterator[str]:
    """Yield the one that the user names, or else those of the packages and then the system's."""
    if named := os.environ.get(LIBRARY_VARIABLE):
        yield named
        return
    for package, endings in (
        ("owa-epanet", ("libepanet2.so", "libepanet2.dylib", "epanet2.dll")),
        ("epyt", (_EPYT_LIBRARIES.get(sys.platform, "glnx/libepanet2.so"),)),
    ):
        with suppress(metadata.PackageNotFoundError):
            files = metadata.files(package) or []
            yield from (str(file.locate()) for file in files if str(file).endswith(endings))
    if installed := ctypes.util.find_library("epanet2"):
        yield installed


class Project:
    """One open model. Indices start at 0, and values are in the file's own units."""

    def __init__(self, path: Path) -> None:
        self._library, self._handle = _library(), ctypes.c_void_p()
        self._library.EN_createproject(ctypes.byref(self._handle))
        try:
            self._call("open", os.fsencode(path), os.fsencode(os.devnull), b"")
            self._call("setstatusreport", 0)
            self._call("setreport", b"MESSAGES NO")
        except EpanetError as error:
            self.close()
            raise EpanetError(f"{path}: {error}") from None

    def _call(self, name: str, *arguments: object) -> None:
        self._check(getattr(self._library, f"EN_{name}")(self._handle, *arguments))

    def _check(self, code: int) -> None:
        if code >= _FIRST_ERROR_CODE:
            message = ctypes.create_string_buffer(256)
            self._library.EN_geterror(code, message, 255)
            raise EpanetError(f"EPANET says: {message.value.decode(errors='replace')}")

    def start(self) -> None:
        self._call("openH")
        self._call("initH", 0)

    def solve(self) -> int:
        """Solves for the present time, and returns it."""
        seconds = ctypes.c_long()
        self._call("runH", ctypes.byref(seconds))
        return seconds.value

    def advance(self) -> int:
        """Moves to the next event, and returns the step; 0 at the end."""
        seconds = ctypes.c_long()
        self._call("nextH", ctypes.byref(seconds))
        return seconds.value

    def _values(self, name: str, counted: int, quantity: int) -> Floats:
        count = ctypes.c_int()
        self._call("getcount", counted, ctypes.byref(count))
        values = np.empty(count.value)
        self._call(name, quantity, values.ctypes.data_as(ctypes.c_void_p))
        return values

    def nodes(self, quantity: Node) -> Floats:
        return self._values("getnodevalues", 0, quantity)

    def links(self, quantity: Link) -> Floats:
        return self._values("getlinkvalues", 2, quantity)

    def set_link(self, link: int, quantity: Link, value: float) -> None:
        self._call("setlinkvalue", link + 1, quantity, ctypes.c_double(value))

    def enable_control(self, control: int, is_enabled: bool) -> None:
        self._call("setcontrolenabled", control + 1, int(is_enabled))

    def set_control_time(self, control: int, seconds: int) -> None:
        kind, link, node, is_enabled = (ctypes.c_int() for _ in range(4))
        setting, time = ctypes.c_double(), ctypes.c_double()
        ref = ctypes.byref
        self._call(
            "getcontrol", control + 1, ref(kind), ref(link), ref(setting), ref(node), ref(time)
        )
        self._call("getcontrolenabled", control + 1, ctypes.byref(is_enabled))
        self._call("setcontrol", control + 1, kind, link, setting, node, ctypes.c_double(seconds))
        self.enable_control(control, bool(is_enabled.value))

    def enable_rule(self, rule: int, is_enabled: bool) -> None:
        self._call("setruleenabled", rule + 1, int(is_enabled))

    def set_base_demand(self, node: int, category: int, value: float) -> None:
        self._call("setbasedemand", node + 1, category + 1, ctypes.c_double(value))

    def set_base_demands(self, nodes: Indices, categories: Indices, values: Floats) -> None:
        """Set many at once. A town does so at each step, where the calls are most of the time."""
        setter, handle = self._library.EN_setbasedemand, self._handle
        places = (nodes + 1).tolist(), (categories + 1).tolist()
        codes = list(map(setter, repeat(handle), *places, map(ctypes.c_double, values.tolist())))
        self._check(max(codes, default=0))

    def add_steady_pattern(self) -> None:
        """A demand without a pattern would follow the model's default one."""
        self._call("addpattern", _STEADY)

    def add_demand(self, node: int) -> int:
        """Adds a category that follows the steady pattern, and returns its index."""
        count = ctypes.c_int()
        self._call("adddemand", node + 1, ctypes.c_double(0.0), _STEADY, b"")
        self._call("getnumdemands", node + 1, ctypes.byref(count))
        return count.value - 1

    def set_time(self, parameter: Time, seconds: int) -> None:
        self._call("settimeparam", parameter, ctypes.c_long(seconds))

    def set_option(self, option: Option, value: float) -> None:
        self._call("setoption", option, ctypes.c_double(value))

    def close(self) -> None:
        if self._handle:
            self._library.EN_closeH(self._handle)
            self._library.EN_deleteproject(self._handle)
            self._handle = ctypes.c_void_p()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        at: TracebackType | None,
    ) -> None:
        self.close()
