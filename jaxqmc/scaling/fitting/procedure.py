"""The fit from start to finish: search, choose the points, and estimate the errors."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxqmc.scaling.data import Data, Mask
from jaxqmc.scaling.fitting.averaging import ModelAverage
from jaxqmc.scaling.fitting.candidate import solve_with_best_forms
from jaxqmc.scaling.fitting.conclusion import conclude
from jaxqmc.scaling.fitting.cuts import CutFits, usable
from jaxqmc.scaling.fitting.model import OMEGA
from jaxqmc.scaling.fitting.problem import ScalingProblem
from jaxqmc.scaling.fitting.result import Fit
from jaxqmc.scaling.fitting.starts import starts
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError, finite, whole

Interval = tuple[float, float]


def fit(
    data: Data | Sequence[Data],
    *,
    fixed: Mapping[str, float] | None = None,
    correction: bool = False,
    x_range: Interval | None = None,
    window: float | Interval | None = None,
    min_size: float | None = None,
    bootstrap: int = 256,
    seed: int = 0,
) -> Fit:
    """Find a critical point and its exponents by a finite-size-scaling collapse.

    Fits y = L^(−exponent) F(u) with u = L^(1/ν) (x − x_c), where the scaling function F is a Chebyshev series. No
    starting values are needed. Unless you choose the points, those that the form does not describe are left out, with
    a warning. The errors hold the noise, the choice of F and the choice of points. The fit runs on the CPU in float64.

    Args:
        data: One observable, or a list of them for a joint fit, in which they share x_c, ν and ω.
        fixed: Values at which to hold any of "critical_point", "nu", "exponent" and "omega". In a joint fit,
            "exponent" belongs to the first observable that is not dimensionless, and the others have "exponent_NAME".
        correction: Whether to fit a correction to scaling, which replaces F by F(u) + L^(−ω) G(u).
        x_range: Fit only the points with x in this range (low, high).
        window: Fit only the points with u in this range (low, high), or with |u| up to this number. `math.inf` keeps
            all. With neither `window` nor `x_range`, the window is chosen from the data.
        min_size: The smallest L to use; 0 keeps every size. By default it is chosen from the data.
        bootstrap: The number of bootstrap replicas, at least 20. Data that bring fewer `replicas` limit it. With 0,
            the noise is taken from the Hessian of χ².
        seed: Seed of the bootstrap's random numbers.

    Returns:
        The `Fit`. Index it by a parameter's name, as in `result["nu"]`, and read its `warnings`.

    Raises:
        InputError: If an option is invalid, or if the chosen points are too few for a fit.

    Example:
        >>> import numpy as np
        >>> from jaxqmc import scaling
        >>> size, x = (grid.ravel() for grid in np.meshgrid([8, 12, 16, 24], np.linspace(1.9, 2.1, 8)))
        >>> y = np.random.default_rng(0).normal(2 - np.tanh(0.5 * size * (x - 2)), 0.001)
        >>> binder = scaling.Data(size, x, y, np.full(32, 0.001), dimensionless=True)
        >>> result = scaling.fit(binder, bootstrap=0)
        >>> print(f"x_c = {result['critical_point'].value:.3f}, nu = {result['nu'].value:.1f}")
        x_c = 2.000, nu = 1.0
    """
    observables = _observables(data)
    bootstrap, seed = whole("bootstrap", bootstrap, 0), whole("seed", seed, 0)
    bootstrap = min([bootstrap, *(len(d.replicas) for d in observables if d.replicas is not None)])
    if 0 < bootstrap < 20:
        raise InputError(f"{bootstrap} bootstrap replicas cannot give an error: use at least 20, or 0")
    u_range = None if window is None else _interval("window", window, symmetric=True)
    chosen = [_chosen(d, x_range, min_size) for d in observables]
    problem = ScalingProblem(observables, chosen, fixed or {}, bool(correction))
    _require_enough(problem, problem.allowed, "")
    vary_size = min_size is None
    vary_window = x_range is None and window is None
    with jax.enable_x64(True), jax.default_device(_cpu()):
        minima = starts(problem)
        models = _fit_cuts(problem, minima[0].theta, vary_size)
        if u_range is not None and np.isfinite(u_range).any():
            chosen_fit = models.cut_fits.fits[models.choose(True, vary_size)]
            models = ModelAverage(_cuts_inside(problem, u_range, chosen_fit.theta))
        if len(observables) > 1:
            models.cut_fits.vary_windows_separately(models.choose(True, vary_size), models.akaike_cost)
        return conclude(models, models.choose(vary_window, vary_size), minima, bootstrap, seed)


def _cpu() -> Any:
    """The fit needs float64, and its steps are too small for an accelerator. None if JAX_PLATFORMS bars the CPU."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def _fit_cuts(problem: ScalingProblem, theta: Floats, vary_size: bool) -> ModelAverage:
    """Fit the cuts around `theta`, and again if the critical point turns out to lie elsewhere."""
    for _ in range(3):
        models = ModelAverage(CutFits(problem, problem.allowed, theta))
        chosen_fit = models.cut_fits.fits[models.choose(True, vary_size)]
        moved = np.abs(chosen_fit.theta - theta) > 3 * chosen_fit.errors
        if not moved[:OMEGA].any():
            break
        theta = chosen_fit.theta
    return models


def _cuts_inside(problem: ScalingProblem, u_range: Interval, theta: Floats) -> CutFits:
    """The points inside a window in u depend on the fit: refit until a set of points comes up again."""
    seen: list[Mask] = []
    for _ in range(10):
        u = problem.scaled(theta) * problem.scaled_unit(theta)
        mask = problem.allowed & (u_range[0] <= u) & (u <= u_range[1])
        _require_enough(problem, mask, " inside the window")
        if any(np.array_equal(mask, earlier) for earlier in seen):
            break
        seen.append(mask)
        theta = solve_with_best_forms(problem, mask, theta).theta
    return CutFits(problem, mask, theta)


def _observables(data: Any) -> list[Data]:
    observables = list(data) if isinstance(data, list | tuple) else [data]
    if not observables or not all(isinstance(d, Data) for d in observables):
        raise InputError("expected a jaxqmc.scaling.Data, or a list of them for a joint fit")
    if len({d.name for d in observables}) < len(observables):
        raise InputError("the observables of a joint fit need different names")
    return observables


def _interval(name: str, value: Any, symmetric: bool = False) -> Interval:
    try:
        low, high = (-float(value), float(value)) if symmetric and np.ndim(value) == 0 else map(float, value)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        expected = "a positive number or " if symmetric else ""
        raise InputError(f"{name} must be {expected}a pair (low, high) with low < high, not {value!r}")
    return low, high


def _chosen(data: Data, x_range: Interval | None, min_size: float | None) -> Mask:
    low, high = (-math.inf, math.inf) if x_range is None else _interval("x_range", x_range)
    smallest = 0.0 if min_size is None else finite("min_size", min_size)
    mask = (low <= data.x) & (data.x <= high) & (data.size >= smallest)
    sizes, values = len(np.unique(data.size[mask])), len(np.unique(data.x[mask]))
    if min(sizes, values) < 2:
        raise InputError(
            f"the chosen points of {data.name} have {sizes} size(s) and {values} value(s) of {data.x_name}: "
            "a fit needs at least two of each"
        )
    if len(np.unique(data.size[mask])) == mask.sum():
        raise InputError(f"no size of {data.name} has more than one point: are the columns L, x, y, error?")
    return mask


def _require_enough(problem: ScalingProblem, mask: Mask, where: str) -> None:
    if not usable(problem, mask):
        raise InputError(
            f"{mask.sum()} points of {len(np.unique(problem.size[mask]))} size(s){where} are too few to fit "
            f"{problem.free.sum()} parameters and the scaling function: use more points, or fix a parameter"
        )
