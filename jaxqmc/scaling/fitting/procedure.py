"""The fit from start to finish: search, choose the points, and estimate the errors."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxqmc.scaling.data import Data, Floats, Mask
from jaxqmc.scaling.fitting.candidate import settle
from jaxqmc.scaling.fitting.conclusion import conclude
from jaxqmc.scaling.fitting.cuts import Survey, usable
from jaxqmc.scaling.fitting.evidence import Evidence
from jaxqmc.scaling.fitting.model import OMEGA
from jaxqmc.scaling.fitting.problem import ScalingProblem
from jaxqmc.scaling.fitting.result import Fit
from jaxqmc.scaling.fitting.starts import starts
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
    """Fit y = L^(−exponent) F(L^(1/ν) (x − x_c)), jointly if `data` holds several observables.

    `fixed` holds values for any of critical_point, nu, exponent, exponent_NAME and omega.
    `correction` adds L^(−ω) G(u) to F.
    `x_range` bounds x, and `window` bounds u = L^(1/ν) (x − x_c), as a pair or as the largest |u|.
    With neither, the window is chosen from the data; `window=math.inf` keeps it whole.
    `min_size` is the smallest L to use. By default it is chosen from the data; 0 keeps every size.
    `bootstrap` is the number of replicas; with 0, the noise is taken from the Hessian.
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
        beginnings = starts(problem)
        evidence = _explore(problem, beginnings[0].theta, vary_size)
        if u_range is not None and np.isfinite(u_range).any():
            guide = evidence.survey.fits[evidence.choose(True, vary_size)]
            evidence = Evidence(_survey_inside(problem, u_range, guide.theta))
        if len(observables) > 1:
            evidence.survey.part_windows(evidence.choose(True, vary_size), evidence.plain_cost)
        return conclude(evidence, evidence.choose(vary_window, vary_size), beginnings, bootstrap, seed)


def _cpu() -> Any:
    """The fit needs float64, and its steps are too small for an accelerator. None if JAX_PLATFORMS bars the CPU."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def _explore(problem: ScalingProblem, theta: Floats, vary_size: bool) -> Evidence:
    """Survey the cuts around `theta`, and again if the critical point turns out to lie elsewhere."""
    for _ in range(3):
        evidence = Evidence(Survey(problem, problem.allowed, theta))
        guide = evidence.survey.fits[evidence.choose(True, vary_size)]
        moved = np.abs(guide.theta - theta) > 3 * guide.errors
        if not moved[:OMEGA].any():
            break
        theta = guide.theta
    return evidence


def _survey_inside(problem: ScalingProblem, u_range: Interval, theta: Floats) -> Survey:
    """The points inside a window in u depend on the fit: repeat until they stay, or recur."""
    seen: list[Mask] = []
    for _ in range(10):
        u = problem.scaled(theta) * problem.scaled_unit(theta)
        mask = problem.allowed & (u_range[0] <= u) & (u <= u_range[1])
        _require_enough(problem, mask, " inside the window")
        if any(np.array_equal(mask, earlier) for earlier in seen):
            break
        seen.append(mask)
        theta = settle(problem, mask, theta).theta
    return Survey(problem, mask, theta)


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
