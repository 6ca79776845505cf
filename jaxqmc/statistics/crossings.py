"""Where two curves cross: the zeros of their difference.

Which crossing is the physical one, and what its error is, depends on the kind of curve and is left to the caller.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqmc.support.arrays import Floats


def find_crossings(grid: Floats, differences: Floats, function: Callable[[float], Any] | None = None) -> Floats:
    """Locate every change of sign of a difference that is tabulated on a grid.

    Args:
        grid: Increasing values of x.
        differences: The difference of the curves, with the grid along the last axis. Leading axes, such as that of
            bootstrap replicas, are treated independently. A zero counts as negative.
        function: The difference as a function of x, for one pair of curves. With it, the zeros are found by Brent's
            method. Without it, they are interpolated linearly.

    Returns:
        For each interval of the grid, the x at which the difference vanishes, or NaN if it keeps its sign there.
    """
    changes = np.diff(differences > 0, axis=-1)
    left, right = differences[..., :-1], differences[..., 1:]
    roots = grid[:-1] + np.diff(grid) * left / np.where(changes, left - right, np.nan)
    if function is not None:
        for index in np.flatnonzero(changes):
            roots[index] = _zero_between(function, {grid[index]: left[index], grid[index + 1]: right[index]})
    return roots


def _zero_between(function: Callable[[float], Any], ends: dict[float, float]) -> float:
    # The ends keep their tabulated values: next to a zero, another evaluation could round to the other sign.
    from scipy import optimize

    low, high = ends
    return optimize.brentq(lambda x: ends[x] if x in ends else function(x), low, high, xtol=1e-10 * (high - low))
