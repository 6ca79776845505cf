"""Where the curves of a dimensionless ratio for two sizes cross."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy import special

from jaxqmc.scaling.data import Data, standard_noise
from jaxqmc.scaling.fitting.result import Parameter
from jaxqmc.statistics.crossings import find_crossings
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError, whole

_GRID = 401
"""Around a crossing, the interpolated curves are tabulated at this many points."""


@dataclass(frozen=True)
class Crossing:
    """Where the curves of two sizes cross, as `crossings` returns it. Each estimate has a `value` and an `error`.

    Attributes:
        sizes: The two sizes L and L′.
        x: The position of the crossing, or None if the curves do not cross significantly.
        y: The ratio at the crossing, or None likewise.
        warnings: Why there is no crossing, or why its error may be too small.
        nu: The effective ν, from the two slopes there, whose ratio is (L′/L)^(1/ν). It is None if they do not
            determine it.
        exponents: The effective exponent of each other observable by its name, from its ratio (L′/L)^(−exponent) at
            the crossing. One that the data do not determine is left out.
    """

    sizes: tuple[float, float]
    x: Parameter | None
    y: Parameter | None
    warnings: tuple[str, ...] = ()
    nu: Parameter | None = None
    exponents: dict[str, Parameter] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class _SizeData:
    """One size, in order of x. Row 0 of `y` holds the data, and the other rows its replicas."""

    x: Floats
    y: Floats
    error: Floats

    def near(self, centre: float, grid: Floats, other_degree: bool) -> Floats:
        """Interpolate every row to `grid`, by a cubic through as many points near `centre` as it describes.

        With `other_degree` the degree changes by one, which shows the error of interpolation.
        """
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
        middle, span = self.x[used].mean(), np.ptp(self.x[used]) or 1.0
        design = polyvander((self.x[used] - middle) / span, degree) / self.error[used, None]
        coefficients = np.linalg.lstsq(design, (self.y[:, used] / self.error[used]).T)[0]
        return (polyvander((at - middle) / span, degree) @ coefficients).T


def crossings(
    data: Data,
    *,
    others: Sequence[Data] = (),
    pairs: Iterable[tuple[float, float]] | None = None,
    bootstrap: int = 1000,
    seed: int = 0,
) -> list[Crossing]:
    """Find where the curves of a dimensionless ratio cross, for pairs of sizes.

    No scaling form is assumed: each curve is a cubic through up to eight points around the crossing. The errors hold
    the noise, from a bootstrap, and the error of that interpolation.

    Args:
        data: The ratio, such as a Binder ratio.
        others: Observables whose effective exponents are wanted at the crossings.
        pairs: The pairs of sizes (L, L′). By default they are the consecutive ones.
        bootstrap: The number of bootstrap replicas, at least 20. Data that bring fewer `replicas` limit it.
        seed: Seed of the bootstrap's random numbers.

    Returns:
        A `Crossing` for each pair. Its `x` is None if the two curves do not cross significantly.

    Raises:
        InputError: If an argument is invalid, such as a pair with a size that the data lack.

    Example:
        >>> import numpy as np
        >>> from jaxqmc import scaling
        >>> size, x = (grid.ravel() for grid in np.meshgrid([8, 16, 32], np.linspace(1.95, 2.06, 12)))
        >>> binder = scaling.Data(size, x, 2 - np.tanh(0.2 * size * (x - 2.003)), np.full(36, 0.001))
        >>> for crossing in scaling.crossings(binder):
        ...     print(crossing.sizes, f"{crossing.x.value:.3f} {crossing.nu.value:.1f}")
        (8.0, 16.0) 2.003 1.0
        (16.0, 32.0) 2.003 1.0
    """
    if not isinstance(others, Sequence) or not all(isinstance(each, Data) for each in (data, *others)):
        raise InputError(f"expected one jaxqmc.scaling.Data, and others in a list, not {data!r} and {others!r}")
    rng, count = np.random.default_rng(whole("seed", seed, 0)), whole("bootstrap", bootstrap, 20)
    noises = [standard_noise(each, count, rng) for each in (data, *others)]
    curves, *further = (
        _by_size(each, noise[: min(map(len, noises))]) for each, noise in zip((data, *others), noises, strict=True)
    )
    found = []
    for pair in pairwise(curves) if pairs is None else pairs:
        if np.shape(pair) != (2,) or pair[0] == pair[1] or not set(pair) <= set(curves):
            raise InputError(f"{pair!r} is not a pair of the sizes {', '.join(f'{s:g}' for s in curves)}")
        first, second = map(float, pair)
        beside = {
            each.name: (own[first], own[second])
            for each, own in zip(others, further, strict=True)
            if {first, second} <= own.keys()
        }
        found.append(_cross((first, second), curves[first], curves[second], beside))
    return found


def _by_size(data: Data, noise: Floats) -> dict[float, _SizeData]:
    values = np.vstack([data.y, data.y + noise * data.error])
    return {float(size): _of_size(data, values, size) for size in np.unique(data.size)}


def _of_size(data: Data, values: Floats, size: float) -> _SizeData:
    """Points at the same x are averaged."""
    own = data.size == size
    x = np.unique(data.x[own])
    weights = (data.x[own, None] == x) / data.error[own, None] ** 2
    return _SizeData(x, values[:, own] @ weights / weights.sum(axis=0), weights.sum(axis=0) ** -0.5)


def _cross(
    sizes: tuple[float, float], first: _SizeData, second: _SizeData, others: Mapping[str, tuple[_SizeData, _SizeData]]
) -> Crossing:
    label = f"L = {sizes[0]:g} and {sizes[1]:g}"
    x = np.union1d(first.x, second.x)
    x = x[(max(first.x[0], second.x[0]) <= x) & (x <= min(first.x[-1], second.x[-1]))]
    gaps = np.interp(x, first.x, first.y[0]) - np.interp(x, second.x, second.y[0])
    errors = np.hypot(np.interp(x, first.x, first.error), np.interp(x, second.x, second.error))
    centre = _clearest_crossing(x, gaps, errors)
    if centre is None:
        return Crossing(sizes, None, None, (f"{label} do not cross significantly in the range that they share",))
    half_width = min(np.sort(np.abs(curve.x - centre))[:6][-1] for curve in (first, second))
    grid = np.linspace(max(x[0], centre - half_width), min(x[-1], centre + half_width), _GRID)
    others = {name: pair for name, pair in others.items() if all(c.x[0] <= centre <= c.x[-1] for c in pair)}
    pairs = [(first, second), *others.values()]
    usual, other = (
        _at_roots(grid, np.array([[c.near(centre, grid, flag) for c in pair] for pair in pairs]), centre, sizes)
        for flag in (False, True)
    )
    lost = np.isnan(usual[0])
    if lost[0] or lost.mean() > 0.5:
        return Crossing(sizes, None, None, (f"{label} are too noisy near x = {centre:g} to place a crossing",))
    warnings = []
    if lost.mean() > 0.05:
        warnings.append(f"{label} do not cross in {lost.mean():.0%} of the replicas: the error is too small")
    if min(len(first.x), len(second.x)) < 3:
        warnings.append(f"{label}: the error leaves out that of a straight line through two points")
    at, height, inverse, *powers = map(_parameter, usual[:, ~lost], other[:, ~lost])
    nu = None
    if inverse and inverse.value > 2 * inverse.error:
        nu = Parameter(1 / inverse.value, inverse.error / inverse.value**2)
    exponents = {name: power for name, power in zip(others, powers, strict=True) if power}
    return Crossing(sizes, at, height, tuple(warnings), nu, exponents)


def _parameter(usual: Floats, other: Floats) -> Parameter | None:
    """A value and its error, or None if it is undefined in the data or in over 5% of the replicas.

    Both arrays hold its value in the data and then in each replica, for the two degrees of interpolation.
    """
    if np.isnan(usual[0]) or np.isnan(usual).mean() > 0.05:
        return None
    variance, changes = np.nanvar(usual[1:], ddof=1), other - usual
    if np.isfinite(changes[0]) and np.isfinite(changes).mean() > 0.5:
        variance += max(0.0, changes[0] ** 2 - np.nanvar(changes[1:]))
    return Parameter(float(usual[0]), float(np.sqrt(variance)))


def _clearest_crossing(x: Floats, gaps: Floats, errors: Floats) -> float | None:
    """The crossing on both sides of which the curves differ most, or None if they never do so significantly.

    Where both curves have levelled off, the gap changes sign at random, but is small.
    """
    best, best_score = None, 0.0
    roots = find_crossings(x, gaps)
    for split in np.flatnonzero(np.isfinite(roots)):
        signed = gaps if gaps[split] > 0 else -gaps
        sides = (slice(None, split + 1), slice(split + 1, None))
        left, right = signed[sides[0]], -signed[sides[1]]
        pulls = (left / errors[sides[0]], right / errors[sides[1]])
        evidence = [max(p.max() - 1, p.sum() / np.sqrt(len(p))) for p in pulls]
        if min(evidence) > 1.5 and max(evidence) > 3 and left.sum() + right.sum() > best_score:
            best, best_score = float(roots[split]), left.sum() + right.sum()
    return best


def _at_roots(grid: Floats, curves: Floats, centre: float, sizes: tuple[float, float]) -> Floats:
    """x, y, 1/ν and the others' exponents at each row's crossing nearest to `centre`; NaN if it has none.

    `curves` is (observables, 2 sizes, rows, grid), with the dimensionless one first.
    """
    roots = find_crossings(grid, curves[0, 0] - curves[0, 1])
    cell = np.where(np.isfinite(roots), np.abs(grid[:-1] - centre), np.inf).argmin(axis=1)
    rows = np.arange(len(roots))
    fraction = (roots[rows, cell] - grid[cell]) / (grid[1] - grid[0])
    rises = curves[..., rows, cell + 1] - curves[..., rows, cell]
    heights = curves[..., rows, cell] + fraction * rises
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.array([rises[0, 1] / rises[0, 0], *(heights[1:, 0] / heights[1:, 1])])
        powers = np.log(np.where(np.isfinite(ratios) & (ratios > 0), ratios, np.nan)) / np.log(sizes[1] / sizes[0])
    return np.array([roots[rows, cell], heights[0, 0], *powers])
