"""A scalar as a function of the parameters, to first order around those of its run."""

from collections.abc import Callable
from typing import Any

from jaxqmc.derivatives.labels import parameters, span
from jaxqmc.models.problem import Problem
from jaxqmc.support import tracing
from jaxqmc.support.errors import InputError, one_of

_REACH = 0.5
"""A tangent is refused further from its run than this share of the parameter's `span`."""
_SECOND_ORDER = "Result.function is a tangent, with no second derivative: take the difference of two runs' derivatives"


def tangent(problem: Problem, mean: float, slope: Callable[[str], float]) -> Callable[..., Any]:
    """The function mean + Σ slope(x) (x − x₀) of those parameters x that it is given as keywords."""
    origin = parameters(problem)

    def function(**values: Any) -> Any:
        if "temperature" in values and "beta" in origin:
            if "beta" in values:
                raise InputError("give beta or temperature, not both")
            values["beta"] = 1 / values.pop("temperature")
        slopes = [slope(one_of("parameter", by, origin)) for by in values]
        steps = [_within(by, origin[by], x - origin[by], _REACH * span(problem, by)) for by, x in values.items()]
        return mean + tracing.linear(slopes, steps, InputError(_SECOND_ORDER))

    return function


def _within(name: str, origin: float, step: Any, reach: float) -> Any:
    """Return `step` if it is within `reach`. Under `jit` and `vmap`, which cannot refuse it, it becomes NaN if not."""
    refusal = InputError(
        f"Result.function is a tangent, and holds only for {name} from {origin - reach:.4g} to "
        f"{origin + reach:.4g}: simulate nearer the value that you need"
    )
    return step * tracing.one_if_allowed(abs(step) <= reach, refusal)
