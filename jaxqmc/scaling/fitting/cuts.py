"""Fits over nested windows and smallest sizes."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxqmc.scaling.data import Mask
from jaxqmc.scaling.fitting.candidate import Candidate, solve_with_best_forms
from jaxqmc.scaling.fitting.problem import ScalingProblem
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError

_MOST_WINDOWS = 8
"""At most this many nested windows are fitted. It bounds the time of a fit and the length of the stability table."""
_MOST_SIZE_CUTS = 4
"""The smallest size is raised in at most this many steps, for the same reasons."""


class Cut(NamedTuple):
    """How many steps the smallest size has been raised, and each observable's window narrowed."""

    size: int
    windows: tuple[int, ...]


def fewest_points(problem: ScalingProblem) -> int:
    """The points in the narrowest window that is worth fitting: about three for each size and observable."""
    sizes = len(np.unique(problem.size[problem.allowed]))
    return len(problem.data) * (int(np.clip(3 * sizes, 14, 30)) + 4 * problem.correction)


def nearest(problem: ScalingProblem, theta: Floats, count: int, among: Mask | None = None) -> Mask:
    """The `count` points of smallest |u|."""
    among = problem.allowed if among is None else among
    distance = np.abs(problem.scaled(theta))
    return among & (distance <= np.sort(distance[among])[count - 1])


def usable(problem: ScalingProblem, mask: Mask) -> bool:
    """Whether every observable has two sizes, and the simplest F leaves a degree of freedom."""
    simplest = 4 if problem.correction else 2
    return bool(
        all(len(np.unique(size[used])) > 1 for size, used in zip(problem.size, mask, strict=True))
        and np.all(mask.sum(axis=1) > simplest + 1)
        and mask.sum() > simplest * len(mask) + problem.free.sum()
    )


class CutFits:
    """Fits of the points `among`, and of ever fewer of them around the critical point of `theta`."""

    def __init__(self, problem: ScalingProblem, among: Mask, theta: Floats) -> None:
        self._theta = theta
        total, fewest = int(among.sum()), fewest_points(problem)
        # Each window keeps at most 78% of the points of the one before. Even few points get a second window.
        ratio = min(0.78, (fewest / total) ** (1 / (_MOST_WINDOWS - 1)))
        counts = [round(total * ratio**step) for step in range(_MOST_WINDOWS)]
        counts = [count for count in counts if count == total or count >= min(fewest, 0.7 * total)]
        self._windows = [nearest(problem, theta, count, among) for count in counts]
        # Leaving out sizes may thin a window, but cuts with fewer points than this would only clutter the table.
        self._fewest = min(0.7 * fewest, 0.45 * total)
        sizes = np.unique(problem.size[among])
        spare = max(0, len(sizes) - 2 - problem.correction)
        self._smallest = sizes[np.unique(np.linspace(0, spare, _MOST_SIZE_CUTS + 1).round().astype(int))]
        self._uncut = Cut(0, (0,) * len(among))
        self.fits = {self._uncut: solve_with_best_forms(problem, among, theta)}
        if not np.isfinite(self.whole.chi2):
            raise InputError("the scaling form overflows for these data: check the columns and the fixed values")
        for size, window in product(range(len(self._smallest)), range(len(counts))):
            self._add(Cut(size, (window,) * len(among)))

    @property
    def whole(self) -> Candidate:
        return self.fits[self._uncut]

    def vary_windows_separately(self, cut: Cut, cost: Callable[[Cut], float]) -> None:
        """From `cut`, widen or narrow each observable's window alone for as long as that lowers the cost."""
        for index, step in product(range(len(cut.windows)), (-1, 1)):
            windows = list(cut.windows)
            while 0 <= windows[index] + step < len(self._windows):
                windows[index] += step
                other = self._add(Cut(cut.size, tuple(windows)))
                if other is None or cost(other) > cost(cut):
                    break
                cut = other

    def _add(self, cut: Cut) -> Cut | None:
        """Fit a cut. Returns the first cut with the same points, or None if they cannot be fitted."""
        problem = self.whole.problem
        mask = np.array([self._windows[step][index] for index, step in enumerate(cut.windows)])
        mask &= problem.size >= self._smallest[cut.size]
        for other, fit in self.fits.items():
            if np.array_equal(mask, fit.mask):
                return other
        if mask.sum() < self._fewest or not usable(problem, mask):
            return None
        fit = solve_with_best_forms(problem, mask, self._theta)
        if not np.isfinite(fit.chi2):
            return None
        self.fits[cut] = fit
        return cut
