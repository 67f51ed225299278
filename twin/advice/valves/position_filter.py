"""Where each valve really stands.

A throttled valve's loss changes by 4 % for each 0.1 % of opening, which is finer than its sensor
reads. Readings are therefore averaged, and weighed against what the valve was asked to do.
"""

import math
from dataclasses import dataclass
from typing import Self

ACTUATOR_SD = 0.03  # % or m: how exactly an actuator reaches its setting
_CREEP = 0.01  # each cycle
_UNASKED = 2e-5  # the density of a move that nobody advised, per % or m


@dataclass(frozen=True)
class Position:
    mean: float
    variance: float
    followed: float = 0.0  # the probability that the last reading came after the advised move
    has_moved: bool = False

    def may_be_at(self, setting: float) -> bool:
        return abs(self.mean - setting) <= 4 * (math.sqrt(self.variance) + ACTUATOR_SD)

    def updated(
        self, reading: float, noise: float, asked: float | None, follow_rate: float
    ) -> Self:
        """It has stayed, gone where it was asked, or been set by hand. Each gets its due weight."""
        chance = 0.0 if asked is None else follow_rate
        hypotheses = [
            (1 - chance, self.mean, self.variance + _CREEP**2),
            (chance, self.mean if asked is None else asked, ACTUATOR_SD**2),
        ]
        weighed = [(_UNASKED, reading, noise**2)]
        for prior, mean, variance in hypotheses:
            total, miss = variance + noise**2, reading - mean
            weight = prior * math.exp(-(miss**2) / total / 2) / math.sqrt(2 * math.pi * total)
            weighed.append((weight, mean + miss * variance / total, variance * noise**2 / total))
        weights = sum(weight for weight, _, _ in weighed)
        mean = sum(weight * own for weight, own, _ in weighed) / weights
        variance = sum(weight * (v + (own - mean) ** 2) for weight, own, v in weighed) / weights
        return type(self)(mean, variance, weighed[2][0] / weights, weighed[1][0] < weights / 2)
