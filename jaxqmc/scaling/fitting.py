"""The fit from start to finish: search, choose the points, and estimate the errors."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxqmc.scaling import diagnosis, uncertainty
from jaxqmc.scaling.collapse import Collapse
from jaxqmc.scaling.data import Data, Floats, Mask
from jaxqmc.scaling.model import OMEGA
from jaxqmc.scaling.result import Fit, Parameter, Variant
from jaxqmc.scaling.search import starts
from jaxqmc.scaling.trial import Trial, settle
from jaxqmc.scaling.windows import Cut, Survey, choose, survey, usable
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
    collapse = Collapse(observables, chosen, fixed or {}, bool(correction))
    _require_enough(collapse, collapse.allowed, "")
    vary_size = min_size is None
    with jax.enable_x64(True):
        trials, cut, others = _explore(collapse, x_range is None and window is None, vary_size)
        if u_range is not None and np.isfinite(u_range).any():
            guide = choose(trials, True, vary_size)
            trials = _survey_inside(collapse, u_range, trials[guide].theta)
            cut = choose(trials, False, vary_size)
        return _conclude(trials, cut, others, bootstrap, seed)


def _explore(collapse: Collapse, vary_window: bool, vary_size: bool) -> tuple[Survey, Cut, list[Trial]]:
    """Survey the cuts around the best start. Also returns the starts, as possible rivals."""
    candidates = starts(collapse)
    theta = candidates[0].theta
    for _ in range(3):
        trials = survey(collapse, collapse.allowed, theta)
        guide = trials[choose(trials, True, vary_size)]
        moved = np.abs(guide.theta - theta) > 3 * guide.errors
        if not moved[:OMEGA].any():
            break
        theta = guide.theta
    return trials, choose(trials, vary_window, vary_size), candidates


def _survey_inside(collapse: Collapse, u_range: Interval, theta: Floats) -> Survey:
    """The points inside a window in u depend on the fit: repeat until they stay, or recur."""
    seen: list[Mask] = []
    for _ in range(10):
        u = collapse.scaled(theta) * collapse.scaled_unit(theta)
        mask = collapse.allowed & (u_range[0] <= u) & (u <= u_range[1])
        _require_enough(collapse, mask, " inside the window")
        if any(np.array_equal(mask, earlier) for earlier in seen):
            break
        seen.append(mask)
        theta = settle(collapse, mask, theta).theta
    return survey(collapse, mask, theta)


def _conclude(trials: Survey, cut: Cut, others: Sequence[Trial], bootstrap: int, seed: int) -> Fit:
    rivals, weights = uncertainty.rival_forms(trials[cut])
    best = rivals[0]
    collapse = best.collapse
    if not math.isfinite(best.chi2):
        raise InputError("the scaling form overflows for these data: check the columns and the fixed values")
    from_hessian = uncertainty.hessian_covariance(best)
    if bootstrap:
        samples = uncertainty.bootstrap(rivals, weights, bootstrap, seed)
        moves = (samples - collapse.physical(best.theta)) * collapse.free
        covariance = moves.T @ moves / bootstrap
    else:
        samples = np.empty((0, len(best.theta)))
        moves = uncertainty.shifts(best, rivals)
        covariance = from_hessian + (moves.T * weights) @ moves
    covariance = uncertainty.widen_to_profile(best, covariance)
    covariance = covariance + uncertainty.drift_covariance(best, trials, cut)
    covariance = uncertainty.widen_undetermined(best, covariance)
    errors = np.sqrt(np.diag(covariance))
    warnings = (
        *diagnosis.about_quality(best),
        *diagnosis.about_parameters(best, errors),
        *diagnosis.about_rivals(best, errors, others),
        *diagnosis.about_cuts(best, trials[Cut(0, 0)].mask),
        *diagnosis.about_data(collapse),
    )
    block = np.ix_(collapse.reported, collapse.reported)
    return Fit(
        data=collapse.data,
        parameters=_parameters(best, covariance),
        covariance=covariance[block],
        hessian_covariance=from_hessian[block],
        samples=samples[:, collapse.reported],
        chi2=best.chi2,
        dof=best.dof,
        stability=tuple(_variant(best if key == cut else trials[key], key == cut) for key in sorted(trials)),
        warnings=tuple(dict.fromkeys(warnings)),
        _trial=best,
    )


def _parameters(trial: Trial, covariance: Floats) -> dict[str, Parameter]:
    collapse = trial.collapse
    values = dict(zip(collapse.names, collapse.physical(trial.theta).tolist(), strict=True)) | collapse.fixed
    names = {i: collapse.names[i] for i in collapse.reported}
    return {name: Parameter(values[name], math.sqrt(covariance[i, i])) for i, name in names.items()}


def _variant(trial: Trial, chosen: bool) -> Variant:
    collapse = trial.collapse
    estimates = _parameters(trial, collapse.physical_covariance(trial.theta, trial.covariance()))
    return Variant(float(trial.sizes[0]), trial.reach, trial.n_points, trial.chi2 / trial.dof, estimates, chosen)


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


def _require_enough(collapse: Collapse, mask: Mask, where: str) -> None:
    if not usable(collapse, mask):
        raise InputError(
            f"{mask.sum()} points of {len(np.unique(collapse.size[mask]))} size(s){where} are too few to fit "
            f"{collapse.free.sum()} parameters and the scaling function: use more points, or fix a parameter"
        )
