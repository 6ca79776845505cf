"""The fit from start to finish: search, choose the points, and estimate the errors."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxqmc.scaling.data import Data, Floats, Mask
from jaxqmc.scaling.fitting import diagnosis, uncertainty
from jaxqmc.scaling.fitting.candidate import Candidate, settle
from jaxqmc.scaling.fitting.cuts import Cut, Survey, choose, survey, usable
from jaxqmc.scaling.fitting.model import OMEGA
from jaxqmc.scaling.fitting.problem import ScalingProblem
from jaxqmc.scaling.fitting.result import Fit, Parameter, Variant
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
    with jax.enable_x64(True):
        candidates, cut, others = _explore(problem, x_range is None and window is None, vary_size)
        if u_range is not None and np.isfinite(u_range).any():
            guide = choose(candidates, True, vary_size)
            candidates = _survey_inside(problem, u_range, candidates[guide].theta)
            cut = choose(candidates, False, vary_size)
        return _conclude(candidates, cut, others, bootstrap, seed)


def _explore(problem: ScalingProblem, vary_window: bool, vary_size: bool) -> tuple[Survey, Cut, list[Candidate]]:
    """Survey the cuts around the best start. Also returns the starts, as possible rivals."""
    beginnings = starts(problem)
    theta = beginnings[0].theta
    for _ in range(3):
        candidates = survey(problem, problem.allowed, theta)
        guide = candidates[choose(candidates, True, vary_size)]
        moved = np.abs(guide.theta - theta) > 3 * guide.errors
        if not moved[:OMEGA].any():
            break
        theta = guide.theta
    return candidates, choose(candidates, vary_window, vary_size), beginnings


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
    return survey(problem, mask, theta)


def _conclude(candidates: Survey, cut: Cut, others: Sequence[Candidate], bootstrap: int, seed: int) -> Fit:
    rivals, weights = uncertainty.rival_forms(candidates[cut])
    best = rivals[0]
    problem = best.problem
    if not math.isfinite(best.chi2):
        raise InputError("the scaling form overflows for these data: check the columns and the fixed values")
    from_hessian = uncertainty.hessian_covariance(best)
    if bootstrap:
        samples = uncertainty.bootstrap(rivals, weights, bootstrap, seed)
        moves = (samples - problem.physical(best.theta)) * problem.free
        covariance = moves.T @ moves / bootstrap
    else:
        samples = np.empty((0, len(best.theta)))
        moves = uncertainty.shifts(best, rivals)
        covariance = from_hessian + (moves.T * weights) @ moves
    covariance = uncertainty.widen_to_profile(best, covariance)
    covariance = covariance + uncertainty.drift_covariance(best, candidates, cut)
    covariance = uncertainty.widen_undetermined(best, covariance)
    errors = np.sqrt(np.diag(covariance))
    warnings = (
        *diagnosis.about_quality(best),
        *diagnosis.about_parameters(best, errors),
        *diagnosis.about_rivals(best, errors, others),
        *diagnosis.about_cuts(best, candidates[Cut(0, 0)].mask),
        *diagnosis.about_data(problem),
    )
    block = np.ix_(problem.reported, problem.reported)
    return Fit(
        data=problem.data,
        parameters=_parameters(best, covariance),
        covariance=covariance[block],
        hessian_covariance=from_hessian[block],
        samples=samples[:, problem.reported],
        chi2=best.chi2,
        dof=best.dof,
        stability=tuple(_variant(best if key == cut else candidates[key], key == cut) for key in sorted(candidates)),
        warnings=tuple(dict.fromkeys(warnings)),
        _candidate=best,
    )


def _parameters(candidate: Candidate, covariance: Floats) -> dict[str, Parameter]:
    problem = candidate.problem
    values = dict(zip(problem.names, problem.physical(candidate.theta).tolist(), strict=True)) | problem.fixed
    names = {i: problem.names[i] for i in problem.reported}
    return {name: Parameter(values[name], math.sqrt(covariance[i, i])) for i, name in names.items()}


def _variant(candidate: Candidate, chosen: bool) -> Variant:
    problem = candidate.problem
    estimates = _parameters(candidate, problem.physical_covariance(candidate.theta, candidate.covariance()))
    return Variant(
        float(candidate.sizes[0]),
        candidate.reach,
        candidate.n_points,
        candidate.chi2 / candidate.dof,
        estimates,
        chosen,
    )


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
