"""What a ground state's susceptibility lacks, because its integral over τ ends with the projection.

The correlation is a sum of exponentials. One exponential that is fitted to an earlier part of it leaves less beyond the
end than the sum does. So these estimates tend to be too small, but they show a bias that noisy short chains can miss.
"""

import math
from typing import NamedTuple

import numpy as np

LATE_INTEGRAL, LATE_RATIO = "late_integral", "late_ratio"
"""The names of two indicators of a readout: the part of the order parameter's susceptibility that comes from lags in
the third eighth of the projection, and its ratio to the part from the second eighth.
"""
INTEGRATED = 5 / 8
"""The largest fraction of the projection over which a susceptibility is integrated."""

_EIGHTHS_LEFT = 1.5
"""So many eighths of the projection lie between the end of the third and the end of the integral, on average."""
_SLOWEST = 0.98
"""A correlation is taken to fall at least by this factor in an eighth of the projection, so that its sum is finite."""
_RANGE = 1.645
"""The half width of a 90% interval, in errors."""


class Remainder(NamedTuple):
    """The part of a susceptibility that lies beyond the end of the projection."""

    low: float
    size: float
    high: float
    """With `low`, the range that the noise allows."""
    time: float
    """The time in which the correlation falls by a factor e."""


def from_start(projection: float, start: float, integral: float) -> Remainder | None:
    """The remainder of the exponential that has the value `start` at τ = 0, and the measured susceptibility."""
    if not min(integral, start) > 0:
        return None
    decayed, reach = np.geomspace(1e3, 0.1, 400), INTEGRATED * projection
    exponent = float(np.interp(integral / (2 * start * reach), -np.expm1(-decayed) / decayed, decayed))
    size = integral * math.exp(-exponent) / -math.expm1(-exponent)
    return Remainder(size, size, size, reach / exponent)


def from_late_times(projection: float, integral: float, ratio: float, ratio_error: float) -> Remainder | None:
    """The remainder of the exponential that has the indicators `LATE_INTEGRAL` and `LATE_RATIO`."""
    if not (min(integral, ratio) > 0 and math.isfinite(ratio_error)):
        return None
    ratios = np.clip(ratio + _RANGE * ratio_error * np.arange(-1, 2), 0, _SLOWEST)
    low, size, high = (integral * ratios ** (_EIGHTHS_LEFT + 1) / (1 - ratios)).tolist()
    return Remainder(low, size, high, -projection / 8 / math.log(ratios[1]))
