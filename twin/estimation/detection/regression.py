"""Fits the known leaks to the series of innovations, so that new causes are tested beside them.

Each known leak brings two sets of unknowns: its flow, which wanders and may grow, and a fixed
error of its signature. Both are integrated out of every test. So a leak that is placed a little
wrongly raises no second leak, and hides none either.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats
from twin.estimation.detection.innovations import Innovations, Periods, step_profile
from twin.estimation.detection.signatures import FaultSignatures
from twin.estimation.faults import Fault
from twin.network.units import DAY, M3H

# How far a leak's flow wanders in a root day, as a share and at least. The same of its growth,
# for a steady leak and for one that grows. BattLeDIM's growing leaks gain 0.1 to 2 m³/h a day.
_WALK_SHARE, _LEAST_WALK = 0.03, 0.15 * M3H
_STEADY_GROWTH, _GROWTH = 0.04 * M3H, 0.4 * M3H
_FLOW_MODES, _ERROR_MODES = 6, 12  # principal components that are kept of each set of unknowns
_ANY_FLOW = 4.0  # times its last estimate: wide, so that repeated fits do not shrink it
_FIRST_FLOW = 0.4  # of it: the error of the first estimate, made on a network without the leak
_SIZE_ERROR = 0.3  # of its effect, at most: as much as calibration may have taken in
_KNOWN_FLOW = 0.15  # of its flow: the error of a leak's estimate at the start of the series


class _LeakTerms(NamedTuple):
    columns: slice
    signature: Floats
    first_flow: float  # the prior's mean
    paths: Floats  # periods by the modes of its flow


class LeakRegression:
    def __init__(
        self,
        periods: Periods,
        leaks: Sequence[Fault],
        signatures: FaultSignatures,
        zone_errors: Floats,
    ) -> None:
        """`zone_errors` are the lasting variances of the zones' channels."""
        self.periods, self._terms, now = periods, {}, periods[-1].end
        self._precisions = np.array([period.innovations.precision for period in periods])
        self._pulls = np.array([period.innovations.pull for period in periods])
        directions, profiles = [np.zeros((signatures.size, 0))], [np.zeros((len(periods), 0))]
        self.leak_error = np.zeros((signatures.size,) * 2)  # of all their present effects
        total, first = self._precisions.sum(axis=0), 0
        for leak in leaks:
            signature = signatures.leaks_over(now - leak.since, [leak.element])[0]
            flows, error = self.modelled(leak), signatures.leak_error(leak, now)
            first_flow, paths = _flow_prior(periods, leak, flows[0])
            self._pulls += (self._precisions @ signature) * (flows - first_flow)[:, None]
            self.leak_error += error * leak.size**2
            modes = _strongest_modes(
                _decoupled(error, signature, total, len(signatures.gain)), total
            )
            directions += [np.repeat(signature[:, None], paths.shape[1], 1), modes]
            profiles += [paths, np.repeat(flows[:, None], modes.shape[1], 1)]
            last = first + paths.shape[1] + modes.shape[1]
            self._terms[leak.id] = _LeakTerms(slice(first, last), signature, first_flow, paths)
            first = last
        # An odd morning or a wrong usual night lasts, and must not pass for a leak's flow.
        zones = np.flatnonzero(
            np.any(
                [terms.signature for terms in self._terms.values()] or [np.zeros(signatures.size)],
                axis=0,
            )
        )
        zones = zones[zones >= (count := len(signatures.gain))]
        directions.append(np.eye(signatures.size)[:, zones] * np.sqrt(zone_errors[zones - count]))
        profiles.append(np.ones((len(periods), len(zones))))
        design = np.hstack(directions) * np.hstack(profiles)[:, None, :]  # periods, channels, terms
        self._weighted = self._precisions @ design
        self._normal = np.eye(first + len(zones)) + np.tensordot(
            design, self._weighted, ([0, 1], [0, 1])
        )
        self._heard = np.tensordot(self._pulls, design, 2)
        self._covariance = np.asarray(np.linalg.inv(self._normal), float)

    def modelled(self, leak: Fault) -> Floats:
        """Return the leak's flow in each period, as the innovations allow for it."""
        return np.array([period.leak_flows.get(leak.id, 0.0) for period in self.periods])

    def flows(self, leak: Fault) -> tuple[Floats, float]:
        """Return its fitted flow in each period, and the standard deviation of the last."""
        columns, _, first_flow, paths = self._terms[leak.id]
        own = slice(columns.start, columns.start + paths.shape[1])
        variance = paths[-1] @ self._covariance[own, own] @ paths[-1]
        return first_flow + paths @ (self._covariance[own] @ self._heard), max(variance, 0) ** 0.5

    def along(self, profile: Floats) -> Innovations:
        """Return the evidence for a further cause whose size has followed this profile in time."""
        return self._along(profile, self._pulls, slice(None), self._covariance, self._heard)

    def in_place_of(self, leak: Fault, profile: Floats) -> Innovations:
        """Return the same for a cause that would replace a known leak."""
        columns, signature, first_flow, _ = self._terms[leak.id]
        pulls = self._pulls + first_flow * (self._precisions @ signature)
        heard = self._heard + first_flow * (signature @ self._weighted.sum(axis=0))
        rest = np.delete(np.arange(len(heard)), columns)
        covariance = np.asarray(np.linalg.inv(self._normal[np.ix_(rest, rest)]), float)
        return self._along(profile, pulls, rest, covariance, heard[rest])

    def _along(
        self,
        profile: Floats,
        pulls: Floats,
        terms: np.ndarray | slice,
        covariance: Floats,
        heard: Floats,
    ) -> Innovations:
        own = slice(int(np.argmax(profile != 0)), None)
        shared = np.tensordot(profile[own], self._weighted[own], 1)[:, terms]
        gain = shared @ covariance
        precision = np.tensordot(profile[own] ** 2, self._precisions[own], 1) - gain @ shared.T
        return Innovations(profile @ pulls - gain @ heard, precision)


def _flow_prior(periods: Periods, leak: Fault, first_flow: float) -> tuple[float, Floats]:
    """Return the mean of a leak's flow, and the modes of its course over the periods."""
    start, end = np.array([(period.start, period.end) for period in periods]).T
    is_older = leak.since < start[0]
    age = np.maximum((start + end) / 2 - max(leak.since, start[0]), 0.0) / DAY
    size, growth = max(leak.size, M3H), _GROWTH if leak.is_gradual else _STEADY_GROWTH
    jumps = [
        step_profile(periods, time) * size * (_FIRST_FLOW if time == leak.raised else _ANY_FLOW)
        for time in leak.steps
        if time > start[0]
    ]
    jumps.append(
        step_profile(periods, leak.since) * size * (_KNOWN_FLOW if is_older else _ANY_FLOW)
    )
    least, most = np.minimum.outer(age, age), np.maximum.outer(age, age)
    covariance = max(_WALK_SHARE * leak.size, _LEAST_WALK) ** 2 * least
    covariance += growth**2 * least**2 * (most / 2 - least / 6)  # an integrated random walk
    covariance += max(3 * growth, leak.growth * DAY) ** 2 * least * most
    variances, modes = np.linalg.eigh(covariance)
    paths = (modes * np.sqrt(np.maximum(variances, 0.0)))[:, -_FLOW_MODES:]
    return first_flow * is_older, np.column_stack([paths, *jumps])


def _decoupled(error: Floats, signature: Floats, precision: Floats, instruments: int) -> Floats:
    """Return a signature's error with its size made independent of its shape.

    The places around a leak tie the two together. Any misfit of shape, such as a second leak that
    is not yet found, would then be read as more flow, and a larger flow allows a larger misfit.
    """
    own = signature * (np.arange(len(signature)) < instruments)
    reading = precision @ own / (own @ precision @ own + 1e-30)  # gives the size of an error
    across = np.eye(len(own)) - np.outer(own, reading)
    size = min(float(reading @ error @ reading), _SIZE_ERROR**2)
    return np.asarray(across @ error @ across.T + size * np.outer(own, own))


def _strongest_modes(covariance: Floats, precision: Floats) -> Floats:
    """Return the columns of a square root of `covariance` that the readings would notice most."""
    root = np.linalg.cholesky(covariance + np.diag(1e-9 * covariance.diagonal() + 1e-18))
    return np.asarray(root @ np.linalg.eigh(root.T @ precision @ root)[1][:, -_ERROR_MODES:])
