"""What is known of the parameters: a square-root information filter of bounded rank.

In units of its own spread each parameter is a standard normal z before any reading. All readings
since are summed up as a few made-up ones, `strength` (`directions`ᵀ z) = `heard`, with unit noise.
So nothing is parameters by parameters.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats
from twin.estimation.unknowns.group_jacobian import GroupJacobian, column_groups
from twin.estimation.unknowns.parameters import Parameters
from twin.threads import in_background, one_blas_thread

_RANK_PER_INSTRUMENT, _LEAST_RANK, _MOST_RANK = 3, 40, 360
_TAIL = 4.0  # degrees of freedom: one pipe or gauge may be far worse than its family
_PACE = 0.15  # of the spreads towards those that make the readings most probable
_FAINTEST = 1e-3  # of a squared strength
DRAWS = 96  # gives a standard deviation to about 7 %
_ROWS_AT_ONCE = 2048
# A large network's directions are kept in single precision. Its rounding must stay small beside
# the variance that is left, so nothing is ever known to better than this many times its spread.
_STRONGEST_IN_SINGLE = 1e3


class ReadingSummary(NamedTuple):
    directions: Floats  # orthonormal columns
    strength: Floats
    heard: Floats


@dataclass(frozen=True, eq=False)
class ParameterPosterior:
    family_scale: Floats
    local_scale: Floats
    spread: Floats  # the parameters' own, times both scales
    summary: ReadingSummary | Future[ReadingSummary]  # whoever needs it waits until it is ready

    @staticmethod
    def none(parameters: Parameters) -> "ParameterPosterior":
        size, nothing = parameters.size, np.zeros(0)
        scales = np.ones(len(parameters.families)), np.ones(size)
        unread = ReadingSummary(np.zeros((size, 0)), nothing, nothing)
        return ParameterPosterior(*scales, parameters.spread, unread)

    @property
    def directions(self) -> Floats:
        return self._ready.directions

    @property
    def strength(self) -> Floats:
        return self._ready.strength

    @property
    def heard(self) -> Floats:
        return self._ready.heard

    @property
    def _ready(self) -> ReadingSummary:
        return self.summary.result() if isinstance(self.summary, Future) else self.summary

    @cached_property
    def explained(self) -> Floats:
        """The share of the variance along each direction that readings have removed."""
        return self.strength**2 / (1 + self.strength**2)

    @cached_property
    def mean(self) -> Floats:
        weights = self.heard * self.strength / (1 + self.strength**2)
        return self.spread * self.combined(weights)

    @cached_property
    def certainty(self) -> Floats:
        """The share of each parameter's variance that readings have removed."""
        explained = self.explained.astype(self.directions.dtype)
        parts = [self.directions[rows] ** 2 @ explained for rows in _row_groups(len(self.spread))]
        return np.concatenate(parts, dtype=float)

    @property
    def deviation(self) -> Floats:
        return np.asarray(self.spread * np.sqrt(np.maximum(1 - self.certainty, 0.0)))

    @property
    def columns(self) -> Floats:
        """The made-up readings' slopes by the parameters, in those parameters' own units."""
        columns = self.directions * self.strength.astype(self.directions.dtype)
        columns /= self.spread[:, None].astype(columns.dtype)
        return columns

    def along(self, values: Floats) -> Floats:
        """Return the coordinates of values of z along the directions."""
        return (self.directions.T @ values.astype(self.directions.dtype, copy=False)).astype(float)

    def combined(self, coordinates: Floats) -> Floats:
        """Return the values of z that have these coordinates, in the directions' precision."""
        return self.directions @ coordinates.astype(self.directions.dtype, copy=False)

    def narrowing(self, columns: Floats) -> Floats:
        """Return the coordinates that readings have removed from columns of standard normals."""
        return (1 - 1 / np.sqrt(1 + self.strength**2))[:, None] * self.along(columns)

    def narrow(self, columns: Floats) -> Floats:
        """Turns columns of standard normals into ones with the remaining covariance of z."""
        return columns - self.combined(self.narrowing(columns))

    @cached_property
    def narrowing_of_draws(self) -> Floats:
        return np.asarray(self.narrowing(fixed_signs(len(self.spread), 0)) / DRAWS**0.5)

    def updated(
        self,
        parameters: Parameters,
        jacobian_for: Callable[[Floats], GroupJacobian],
        mixing: Floats,
        surprise: Floats,
        kept: float,
        is_large: bool,
    ) -> "ParameterPosterior":
        """Adds readings of unit noise that exceed, by `surprise`, what the mean foretold.

        Their slopes, in units of any spread, are the Jacobian for it times `mixing`. Of what was
        known before, the share `kept` remains. A large network's update takes longer than a cycle,
        and so is worked out in the background.
        """
        family, local = self._better_scales(parameters)
        spread = parameters.spread * family[parameters.family_of] * local
        work = partial(self._summary_with, spread, jacobian_for, mixing, surprise, kept)
        summary = in_background(one_blas_thread()(work)) if is_large else work()
        return ParameterPosterior(family, local, spread, summary)

    def _summary_with(
        self,
        spread: Floats,
        jacobian_for: Callable[[Floats], GroupJacobian],
        mixing: Floats,
        surprise: Floats,
        kept: float,
    ) -> ReadingSummary:
        strength, growth, count = self.strength * kept**0.5, spread / self.spread, len(self.heard)
        jacobian = jacobian_for(spread)
        old = _square(self.directions, growth) * strength * strength[:, None]
        cross = mixing.T @ jacobian_for(spread * growth).effect(self.directions) * strength
        square = np.block([[old, cross.T], [cross, mixing.T @ jacobian.product(jacobian) @ mixing]])
        foretold = jacobian.effect(self.mean / spread) @ mixing
        heard = np.concatenate([self.heard * kept**0.5, surprise + foretold])
        rank = min(max(_RANK_PER_INSTRUMENT * mixing.shape[1], _LEAST_RANK), _MOST_RANK)
        stronger, mixes = _strongest(square, rank)

        turning, heard = mixes / stronger, heard @ mixes
        dtype = np.dtype(float if jacobian.is_written_out else np.float32)
        turned = (strength[:, None] * turning[:count]).astype(dtype)
        directions = self.directions.astype(dtype, copy=False) @ turned
        directions *= growth[:, None].astype(dtype)
        weights = mixing @ turning[count:]
        for group in [slice(None)] if jacobian.is_written_out else column_groups(len(stronger)):
            directions[:, group] += jacobian.times(weights[:, group])
        if not jacobian.is_written_out:
            heard *= np.minimum(_STRONGEST_IN_SINGLE / stronger, 1.0)
            stronger = np.minimum(stronger, _STRONGEST_IN_SINGLE)
        return ReadingSummary(directions, stronger, heard)

    def _better_scales(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """A step of empirical Bayes, by MacKay's rule for families and by EM within them."""
        squares, families = (self.mean / self.spread) ** 2, parameters.families
        found, expected = (
            1 + np.bincount(parameters.family_of, part, len(families))
            for part in (squares, self.certainty)
        )
        family = self.family_scale * np.clip(found / expected, 0.25, 4) ** _PACE
        family = np.clip(family, [f.narrowest for f in families], [f.widest for f in families])
        local = (_TAIL + (squares + 1 - self.certainty) * self.local_scale**2) / (_TAIL + 1)
        worst, lowest = np.array([(f.worst, f.lowest) for f in families])[parameters.family_of].T
        # Beyond its bound a parameter has no more effect, so readings would push it on for ever.
        back = np.sqrt(np.maximum(lowest / np.minimum(self.mean, -1e-9), 0.25))
        return family, np.minimum(np.minimum(np.sqrt(local), worst), self.local_scale * back)


def strongest_directions(columns: Floats, spread: Floats, heard: Floats) -> ReadingSummary:
    """Return the directions, strengths and values that say what `columns`ᵀ x = `heard` does.

    The directions take the place of `columns`, since a city's are large.
    """
    square = np.zeros((len(heard),) * 2)
    for rows in _row_groups(len(spread)):
        scaled = columns[rows] * spread[rows, None]
        square += scaled.T @ scaled
    strength, mixes = _strongest(square, len(heard))
    for rows in _row_groups(len(spread)):
        columns[rows, : len(strength)] = columns[rows] * spread[rows, None] @ (mixes / strength)
    return ReadingSummary(
        np.ascontiguousarray(columns[:, : len(strength)]), strength, heard @ mixes
    )


def _strongest(square: Floats, rank: int) -> tuple[Floats, Floats]:
    """Return the singular values and right vectors of columns that have these inner products."""
    squares, mixes = np.linalg.eigh((square + square.T) / 2)
    faintest = max(_FAINTEST, 1e-11 * squares.max(initial=0.0))
    kept = np.flatnonzero(squares > faintest)[::-1][:rank]
    return np.sqrt(squares[kept]), mixes[:, kept]


def _square(columns: Floats, scale: Floats) -> Floats:
    """Return the inner products of the columns, with each row scaled."""
    square = np.zeros((columns.shape[1],) * 2)
    for rows in _row_groups(len(scale)):
        scaled = columns[rows] * scale[rows, None].astype(columns.dtype)
        square += scaled.T @ scaled
    return square


def _row_groups(count: int) -> Iterator[slice]:
    return (slice(first, first + _ROWS_AT_ONCE) for first in range(0, count, _ROWS_AT_ONCE))


@lru_cache(maxsize=12)
def fixed_signs(rows: int, seed: int) -> Floats:
    """Return `DRAWS` columns of ±1, in bytes. Fixed, so that replays and bands are steady."""
    return np.asarray(2 * np.random.default_rng(seed).integers(0, 2, (rows, DRAWS), np.int8) - 1)
