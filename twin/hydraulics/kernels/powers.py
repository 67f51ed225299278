"""log2 and exp2 in plain arithmetic, good to 1e-13.

A call to the C library's `pow` keeps a loop from vectorising, and would be most of a solve.
"""

import math

import numpy as np

from twin.hydraulics.kernels.jit import inline

_TWO_TO_52 = float(2**52)
_TWO_TO_52_BITS = np.float64(_TWO_TO_52).view(np.uint64)
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.uint64)
_ONE_BITS = np.float64(1).view(np.uint64)
_FRACTION_BITS = np.uint64(2**52 - 1)
_52 = np.uint64(52)
_L1, _L3, _L5, _L7, _L9, _L11, _L13, _L15 = (2 / math.log(2) / n for n in range(1, 17, 2))
_E1, _E2, _E3, _E4, _E5, _E6, _E7, _E8, _E9, _E10, _E11 = (
    math.log(2) ** n / math.factorial(n) for n in range(1, 12)
)


@inline
def log2(x: float) -> float:
    """For x > 0. Splits x into 2^e m, with m near 1, and sums the series of atanh."""
    bits = np.float64(x).view(np.uint64) + (_ONE_BITS - _ROOT_HALF_BITS)
    e = np.uint64((bits >> _52) | _TWO_TO_52_BITS).view(np.float64) - (_TWO_TO_52 + 1023)
    m = np.uint64((bits & _FRACTION_BITS) + _ROOT_HALF_BITS).view(np.float64)
    t = (m - 1) / (m + 1)
    t2 = t * t
    t4 = t2 * t2
    low = (_L1 + _L3 * t2) + (_L5 + _L7 * t2) * t4
    high = (_L9 + _L11 * t2) + (_L13 + _L15 * t2) * t4
    return e + t * (low + high * (t4 * t4))


@inline
def exp2(x: float) -> float:
    """For |x| < 1000. The whole part goes straight into the exponent's bits."""
    whole = np.floor(x + 0.5)
    f = x - whole
    f2 = f * f
    f4 = f2 * f2
    low = (1 + _E1 * f) + (_E2 + _E3 * f) * f2
    middle = (_E4 + _E5 * f) + (_E6 + _E7 * f) * f2
    high = (_E8 + _E9 * f) + (_E10 + _E11 * f) * f2
    scale = np.uint64(np.float64(whole + (_TWO_TO_52 + 1023)).view(np.uint64) << _52)
    fraction: float = low + (middle + high * f4) * f4
    return fraction * scale.view(np.float64)
