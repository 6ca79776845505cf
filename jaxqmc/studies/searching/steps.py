"""Where the curves of two sizes cross, and where to run next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxqmc.statistics import Estimate
from jaxqmc.statistics.crossings import find_crossings
from jaxqmc.studies.searching.gaussian_process import GaussianProcess
from jaxqmc.studies.searching.outcome import SearchCrossing
from jaxqmc.support.arrays import Floats

_GRID = 201
"""Two curves are compared at this many points of the range."""
_SIGMAS = 1.96
"""A difference is significant beyond this many errors, which is the 95% level."""
_FINEST = 1e-5
"""A crossing whose error is below this share of the range has converged. This ends a search on exact data."""


class Assessment(NamedTuple):
    """What the runs so far say about the crossing of two sizes."""

    crossing: SearchCrossing
    guess: float | None
    """Where the curves seem to cross, significantly or not."""
    warning: str = ""
    converged: bool = False
    """Whether the curves are known there as precisely as one more run would measure them."""


@dataclass(frozen=True)
class Pair:
    """The curves of two sizes, the smaller first."""

    sizes: tuple[int, int]
    curves: tuple[GaussianProcess, GaussianProcess]

    def difference(self, x: ArrayLike) -> tuple[Floats, Floats]:
        """The larger size's ratio minus the smaller's, and the error of that."""
        (small, first), (large, second) = (curve(x) for curve in self.curves)
        return large - small, np.hypot(first, second)

    def assess(self, low: float, high: float) -> Assessment:
        """Find the crossing between `low` and `high`.

        Deep in either phase the curves merge, and cross at random. Of all the crossings, this therefore takes the one
        on both sides of which they differ most significantly.
        """
        grid = np.linspace(low, high, _GRID)
        differences, scores = self.difference(grid)[0], self._scores(grid)
        roots = find_crossings(grid, differences, lambda x: self.difference(x)[0])
        changes = np.flatnonzero(np.isfinite(roots))
        peaks = np.array([np.abs(part).max() for part in np.split(scores, changes + 1)])
        if not changes.size:
            cause = "do not cross in this range" if peaks[0] > _SIGMAS else "agree within their errors in all the range"
            return Assessment(SearchCrossing(self.sizes), None, f"{cause}: move or widen it")
        root = float(roots[changes[np.minimum(peaks[1:], peaks[:-1]).argmax()]])
        converged = bool(self.difference(root)[1] <= math.hypot(*(curve.nearest_error(root) for curve in self.curves)))
        clear = np.abs(scores) > _SIGMAS
        left, right = np.flatnonzero(clear & (grid < root)), np.flatnonzero(clear & (grid > root))
        if not (left.size and right.size) or scores[left[-1]] * scores[right[0]] > 0:
            warning = (
                f"may cross near {root:.4g}, but do not part clearly on both sides: run longer, or widen the range"
            )
            return Assessment(SearchCrossing(self.sizes), root, warning, converged)
        # The 95% interval holds every x at which the curves agree within errors.
        error = max(self._agreement(root, edge) for edge in (grid[left[-1]], grid[right[0]])) / _SIGMAS
        several = np.count_nonzero(np.diff(np.signbit(scores[clear]))) > 1
        warning = "cross more than once: narrow the range" if several else ""
        return Assessment(self._at(root, error), root, warning, converged or error <= _FINEST * (high - low))

    def _scores(self, x: Floats) -> Floats:
        """The difference in units of its error."""
        difference, error = self.difference(x)
        return difference / np.maximum(error, 1e-12)

    def _agreement(self, root: float, edge: float) -> float:
        """How far from the root towards `edge` the curves agree."""
        distances = (edge - root) * np.geomspace(1e-7, 1, 200)
        return abs(float(np.interp(_SIGMAS, np.maximum.accumulate(np.abs(self._scores(root + distances))), distances)))

    def _at(self, root: float, error: float) -> SearchCrossing:
        around = root + error * np.array([0, -1, 1])
        (small, first), (large, second) = (curve(around, 1) for curve in self.curves)
        (value, own), (_, other) = (curve(root) for curve in self.curves)
        # Each curve's noise moves the crossing along the other curve.
        height = Estimate(value, error * abs(np.hypot(own * large[0], other * small[0]) / np.hypot(own, other + 1e-30)))
        slopes = Estimate(small[0], first[0]), Estimate(large[0], second[0])
        nu = None
        if np.all(large * small > 0):
            growth = np.log(large / small)
            growth_error = math.hypot(first[0] / small[0], second[0] / large[0], (growth[2] - growth[1]) / 2)
            if growth[0] > _SIGMAS * growth_error:
                exponent = math.log(self.sizes[1] / self.sizes[0]) / growth[0]
                # The interval is wider above than below, and the error is that of the upper side.
                nu = Estimate(exponent, exponent * growth_error / (growth[0] - _SIGMAS * growth_error))
        return SearchCrossing(self.sizes, Estimate(root, error), height, slopes, nu)


def next_point(assessments: Sequence[Assessment], points: Sequence[float], tolerance: float | None) -> float | None:
    """Where to run next, or None once every crossing has converged and has an error within the `tolerance`.

    `points` are in order, and the first and last bound the range. The pair of the largest sizes is served first.
    """
    span, gaps = points[-1] - points[0], np.diff(points)
    for crossing, guess, _, converged in reversed(assessments):
        if guess is None:
            # The ends alone may hide two crossings, or lie where the curves have merged.
            if gaps.max() > 0.6 * span:
                return _unused_point(points[int(gaps.argmax())] + gaps.max() / 2, span / 20, points)
            continue
        error = crossing.point.error if crossing.point else span / 10
        if not converged or (tolerance and error > tolerance):
            return _unused_point(guess, min(error, span / 10) / 2, points)
    return None


def _unused_point(x: float, resolution: float, points: Sequence[float]) -> float:
    """The nearest round number inside the range that has no run yet."""
    digits = -math.floor(math.log10(resolution))
    nearby = (round(float(x) + shift * 10.0**-digits, digits) + 0.0 for shift in sorted(range(-9, 10), key=abs))
    free = [y for y in nearby if points[0] < y < points[-1] and y not in points]
    return free[0] if free else _unused_point(x, resolution / 10, points)
