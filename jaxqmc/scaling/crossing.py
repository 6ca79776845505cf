"""Where the curves of a dimensionless ratio for two sizes cross."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy import special

from jaxqmc.scaling.data import Data, Floats, standard_noise
from jaxqmc.scaling.fitting.result import Parameter
from jaxqmc.support.errors import InputError, whole

_GRID = 401


@dataclass(frozen=True)
class Crossing:
    """`x` and `y` are None where the two curves do not cross significantly."""

    sizes: tuple[float, float]
    x: Parameter | None
    y: Parameter | None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Curve:
    """One size, in order of x. Row 0 of `y` holds the data, and the other rows its replicas."""

    x: Floats
    y: Floats
    error: Floats

    def near(self, centre: float, grid: Floats, other_degree: bool) -> Floats:
        """Every row on `grid`, by a cubic through as many points near `centre` as it describes."""
        order = np.argsort(np.abs(self.x - centre), kind="stable")
        for count in (8, 6, 5, 4):
            used = order[:count]
            degree = min(3, len(used) - 1)
            misfit = (self._fitted(used, degree, self.x[used])[0] - self.y[0, used]) / self.error[used]
            if len(used) == degree + 1 or special.chdtrc(len(used) - degree - 1, misfit @ misfit) > 0.005:
                break
        if other_degree:
            used = order[: max(len(used), degree + 2)]
            degree = degree + 1 if len(used) > degree + 1 else max(1, degree - 1)
        return self._fitted(used, degree, grid)

    def _fitted(self, used: np.ndarray, degree: int, at: Floats) -> Floats:
        middle, span = self.x[used].mean(), np.ptp(self.x[used])
        design = polyvander((self.x[used] - middle) / span, degree) / self.error[used, None]
        coefficients = np.linalg.lstsq(design, (self.y[:, used] / self.error[used]).T)[0]
        return (polyvander((at - middle) / span, degree) @ coefficients).T


def crossings(
    data: Data, *, pairs: Iterable[tuple[float, float]] | None = None, bootstrap: int = 1000, seed: int = 0
) -> list[Crossing]:
    """The crossing of each pair of sizes, by default of consecutive ones. No scaling form is assumed.

    The errors hold the bootstrap's noise and the error of interpolation.
    """
    if not isinstance(data, Data):
        raise InputError(f"expected one jaxqmc.scaling.Data, not {data!r}")
    rng = np.random.default_rng(whole("seed", seed, 0))
    noise = standard_noise(data, whole("bootstrap", bootstrap, 20), rng)
    values = np.vstack([data.y, data.y + noise * data.error])
    curves = {float(size): _curve(data, values, size) for size in np.unique(data.size)}
    found = []
    for pair in pairwise(curves) if pairs is None else pairs:
        if np.shape(pair) != (2,) or pair[0] == pair[1] or not set(pair) <= set(curves):
            raise InputError(f"{pair!r} is not a pair of the sizes {', '.join(f'{s:g}' for s in curves)}")
        found.append(_cross((float(pair[0]), float(pair[1])), curves[pair[0]], curves[pair[1]]))
    return found


def _curve(data: Data, values: Floats, size: float) -> _Curve:
    """Points at the same x are averaged."""
    own = data.size == size
    x = np.unique(data.x[own])
    weights = (data.x[own, None] == x) / data.error[own, None] ** 2
    return _Curve(x, values[:, own] @ weights / weights.sum(axis=0), weights.sum(axis=0) ** -0.5)


def _cross(sizes: tuple[float, float], first: _Curve, second: _Curve) -> Crossing:
    label = f"L = {sizes[0]:g} and {sizes[1]:g}"
    x = np.union1d(first.x, second.x)
    x = x[(max(first.x[0], second.x[0]) <= x) & (x <= min(first.x[-1], second.x[-1]))]
    gaps = np.interp(x, first.x, first.y[0]) - np.interp(x, second.x, second.y[0])
    errors = np.hypot(np.interp(x, first.x, first.error), np.interp(x, second.x, second.error))
    split = _sign_change(gaps, errors)
    if split is None:
        return Crossing(sizes, None, None, (f"{label} do not cross significantly in the range that they share",))
    centre = x[split] - gaps[split] * (x[split + 1] - x[split]) / (gaps[split + 1] - gaps[split])
    reach = min(np.sort(np.abs(curve.x - centre))[:6][-1] for curve in (first, second))
    grid = np.linspace(max(x[0], centre - reach), min(x[-1], centre + reach), _GRID)
    usual, other = (
        _roots(grid, first.near(centre, grid, flag), second.near(centre, grid, flag), centre) for flag in (False, True)
    )
    lost = np.isnan(usual[0])
    if lost[0] or lost.mean() > 0.5:
        return Crossing(sizes, None, None, (f"{label} are too noisy near x = {centre:g} to place a crossing",))
    variances = np.var(usual[:, 1:][:, ~lost[1:]], axis=1, ddof=1)
    changes = other - usual
    if np.isfinite(changes[0, 0]) and np.isfinite(changes[0]).mean() > 0.5:
        variances += np.maximum(0.0, changes[:, 0] ** 2 - np.nanvar(changes[:, 1:], axis=1))
    warnings = []
    if lost.mean() > 0.05:
        warnings.append(f"{label} do not cross in {lost.mean():.0%} of the replicas: the error is too small")
    if min(len(first.x), len(second.x)) < 3:
        warnings.append(f"{label}: the error leaves out that of a straight line through two points")
    at, height = (Parameter(float(v), float(np.sqrt(s))) for v, s in zip(usual[:, 0], variances, strict=True))
    return Crossing(sizes, at, height, tuple(warnings))


def _sign_change(gaps: Floats, errors: Floats) -> int | None:
    """The last point before the change of sign that parts the curves most on both sides.

    Where both curves have levelled off, the gap changes sign at random, but is small.
    """
    best, best_score = None, 0.0
    for split in np.flatnonzero(np.diff(gaps > 0)):
        signed = gaps if gaps[split] > 0 else -gaps
        sides = (slice(None, split + 1), slice(split + 1, None))
        left, right = signed[sides[0]], -signed[sides[1]]
        pulls = (left / errors[sides[0]], right / errors[sides[1]])
        evidence = [max(p.max() - 1, p.sum() / np.sqrt(len(p))) for p in pulls]
        if min(evidence) > 1.5 and max(evidence) > 3 and left.sum() + right.sum() > best_score:
            best, best_score = int(split), left.sum() + right.sum()
    return best


def _roots(grid: Floats, first: Floats, second: Floats, centre: float) -> Floats:
    """(2, rows): x and y of each row's crossing nearest to `centre`; NaN if it has none."""
    gaps = first - second
    changes = np.diff(gaps > 0, axis=1)
    cell = np.where(changes, np.abs(grid[:-1] - centre), np.inf).argmin(axis=1)
    rows = np.arange(len(gaps))
    drop = np.where(changes.any(axis=1), gaps[rows, cell] - gaps[rows, cell + 1], np.nan)
    fraction = gaps[rows, cell] / drop
    height = first[rows, cell] + fraction * (first[rows, cell + 1] - first[rows, cell])
    return np.array([grid[cell] + fraction * (grid[1] - grid[0]), height])
