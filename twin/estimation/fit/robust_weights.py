"""Heavy-tailed noise: a reading that contradicts all the others loses its vote."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from twin.arrays import Flags, Floats

SURPRISE = 3.5  # standard deviations


class RobustWeights(NamedTuple):
    """By instrument. One that is not used has zero precision and pull."""

    is_used: Flags
    is_outlier: Flags
    variance: Floats  # of its noise, raised if it is an outlier
    precision: Floats  # the inverse of the innovations' covariance
    pull: Floats  # that, times the innovations


def weigh(
    explained: Floats,
    noise: Floats,
    innovation: Floats,
    is_used: Flags,
    rejects_outliers: bool = True,
) -> RobustWeights:
    """A reading is judged against what the prior and all the others predict for it.

    Its own residual would not do, because the model can bend far enough to hide it. The worst
    goes first, since one liar makes its neighbours look wrong too.
    """
    # The floor keeps two very exact instruments on one element from making the system singular.
    variance = noise + 1e-10 * np.abs(explained.diagonal())
    precision = inverse_among(explained + np.diag(variance), is_used)
    innovation = np.where(is_used, innovation, 0.0)
    is_outlier, is_exact = np.zeros(len(noise), bool), True
    while True:
        pull, own = precision @ innovation, precision.diagonal()
        surprise = np.where(is_used & ~is_outlier, pull**2 / np.maximum(own, 1e-300), 0.0)
        if rejects_outliers and surprise.max(initial=0.0) > SURPRISE**2:
            worst = np.argmax(surprise)
            extra = surprise[worst] * (surprise[worst] / SURPRISE**2 - 1) / own[worst]
            variance[worst], is_outlier[worst] = variance[worst] + extra, True
            # Sherman and Morrison's update is good enough to find the next, but loses digits.
            row = precision[worst]
            precision, is_exact = precision - np.outer(row, row / (1 / extra + own[worst])), False
        elif is_exact:
            return RobustWeights(is_used, is_outlier, variance, precision, pull)
        else:
            precision, is_exact = inverse_among(explained + np.diag(variance), is_used), True


def inverse_among(matrix: Floats, chosen: Flags) -> Floats:
    """The inverse of the chosen rows and columns, in their places among zeros."""
    scale = np.zeros(len(chosen))
    scale[chosen] = 1 / np.sqrt(matrix.diagonal()[chosen])
    both = scale[:, None] * scale
    scaled = matrix * both
    np.fill_diagonal(scaled, 1.0)
    root, failed = dpotrf(scaled.T, lower=True) if len(scaled) else (scaled, True)
    if failed:  # rounding has left it not quite positive
        return np.asarray(np.linalg.inv(scaled) * both)
    half = dpotri(root, lower=True, overwrite_c=True)[0]
    inverse = half + half.T
    np.fill_diagonal(inverse, half.diagonal())
    return np.asarray(inverse * both)
