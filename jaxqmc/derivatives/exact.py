"""The derivatives of exact results, by finite differences that are good to about six digits.

With the step h, the slope is the central difference [f(x + h) − f(x − h)]/2h. Where x cannot be lowered it is the
one-sided [4f(x + h) − f(x + 2h) − 3f(x)]/2h, which is also of second order.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxqmc.derivatives.labels import label, moved, parameters, span
from jaxqmc.models.problem import Problem
from jaxqmc.support.errors import InputError

_STEP = 1e-4
"""The step is this fraction of the parameter's `span`, which balances the error of the formula against rounding."""
_KINK = 0.02
"""If two difference quotients disagree by more than this share of a typical slope, there is no derivative."""


def differentiate(
    solve: Callable[[Problem], Mapping[str, Any]], problem: Problem, values: Mapping[str, Any]
) -> dict[str, float]:
    """The derivative of every finite scalar in every parameter of the problem.

    Args:
        solve: The exact solver, which returns a problem's observables by name.
        problem: The problem at which to differentiate.
        values: What `solve` returns for it.

    Returns:
        The derivatives by their labels, and at finite temperature the specific heat T ∂S/∂T at fixed μ and h. A
        derivative is NaN where the observable has a kink or a jump, or where the solver fails on the neighbouring
        problem.
    """
    scalars = {name: x for name, x in values.items() if not np.ndim(x) and np.isfinite(x)}
    found = {
        label(name, parameter): float(x)
        for parameter in parameters(problem)
        for name, x in along(solve, problem, scalars, parameter).items()
    }
    if problem.beta:
        factors = {"energy": 1.0, "density": -problem.model.mu, "magnetisation": -problem.model.field}
        slope = sum(x * found[label(name, "beta")] for name, x in factors.items() if x)
        found = {"specific_heat": -(problem.beta**2) * slope} | found
    return found


def along(
    solve: Callable[[Problem], Mapping[str, Any]], problem: Problem, values: Mapping[str, Any], parameter: str
) -> dict[str, Any]:
    """The derivative in one parameter of each of the `values`, which may be arrays, as `differentiate` describes."""
    here, scale = np.concatenate([np.ravel(x) for x in values.values()]), span(problem, parameter)
    step = _STEP * scale

    def beside(step: float) -> Any:
        other = moved(problem, parameter, step)
        there = solve(replace(problem, model=other.model, beta=other.beta, tau_points=problem.tau_points and 2))
        return np.concatenate([np.ravel(there.get(name, x * np.nan)) for name, x in values.items()])

    with np.errstate(invalid="ignore"):
        try:
            first = (beside(step) - here) / step
            if _may_fall(problem, parameter, step):
                second, share = (here - beside(-step)) / step, 0.5
            else:
                second, share = (beside(2 * step) - here) / (2 * step), 2.0
        except InputError:
            # The solver cannot separate the levels into which the step splits a degenerate one.
            first, second, share = here * np.nan, here, 0.5
        slope = share * first + (1 - share) * second
        smooth = np.abs(first - second) <= _KINK * (np.abs(slope) + np.maximum(np.abs(here), 0.1) / scale)
    ends = np.cumsum([np.size(x) for x in values.values()])
    slopes = np.split(np.where(smooth & np.isfinite(slope), slope, np.nan), ends[:-1])
    return {name: slope.reshape(np.shape(x)) for (name, x), slope in zip(values.items(), slopes, strict=True)}


def _may_fall(problem: Problem, parameter: str, step: float) -> bool:
    """Whether the parameter can be lowered by `step`. A factor on U, for example, cannot fall below zero."""
    try:
        moved(problem, parameter, -step)
    except InputError:
        return False
    return True
