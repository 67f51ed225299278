"""Calls a kernel without checking its arguments' types, which costs as much as a small solve."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import numba

Result = TypeVar("Result")


class DirectCall(Generic[Result]):
    def __init__(self, kernel: Callable[..., Result]) -> None:
        self._kernel: Any = kernel
        self._compiled: dict[Hashable, Callable[..., Result]] = {}

    def __call__(self, kinds: Hashable, *arguments: object) -> Result:
        """All calls with equal `kinds` must have arguments of the same types."""
        if (compiled := self._compiled.get(kinds)) is None:
            compiled = self._kernel
            if not numba.config.DISABLE_JIT:
                compiled = self._kernel.compile(tuple(map(numba.typeof, arguments)))
            self._compiled[kinds] = compiled
        return compiled(*arguments)

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return DirectCall, (self._kernel,)
