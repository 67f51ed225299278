"""The pressures within which every state on the way from one setting to another must stay."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from twin.arrays import Floats
from twin.hydraulics.solution import Solution

_CUT_OFF = -1e6  # m
_ABOVE_MAXIMUM = 0.5  # m


@dataclass(frozen=True, eq=False)
class StepLimits:
    least: Floats  # m, by node
    most: Floats

    @classmethod
    def between(
        cls, minimum: Floats, maximum: Floats, accepted: Iterable[Floats], tolerance: float = 0.1
    ) -> Self:
        """Return limits that let no node go further beyond its own than in `accepted` pressures."""
        pressures = np.array([_counted(pressure) for pressure in accepted])
        return cls(
            np.minimum(minimum, pressures.min(axis=0)) - tolerance,
            np.maximum(maximum, pressures.max(axis=0)) + _ABOVE_MAXIMUM,
        )

    def worst_node(self, solution: Solution) -> int | None:
        """Return the node that is furthest outside the limits, or None if the state is safe."""
        pressure = _counted(solution.pressure)
        beyond = np.maximum(self.least - pressure, pressure - self.most)
        return int(beyond.argmax()) if beyond.max() > 0 else None


def _counted(pressure: Floats) -> Floats:
    return np.nan_to_num(pressure, nan=_CUT_OFF)
