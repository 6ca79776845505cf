"""Telling JAX the derivatives of a simulation, and refusing those that it has no estimator for."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqmc.derivatives.labels import split
from jaxqmc.functional.outcome import Outcome, Solver
from jaxqmc.sampling.points import Point
from jaxqmc.support.errors import InputError
from jaxqmc.support.tracing import without_derivative

_SECOND_ORDER = "a simulation has no second derivative: take the difference of its gradients at two points"
_ERROR = "an error bar has no derivative: to use it as a weight, pass it through jax.lax.stop_gradient"

_unknown = Primitive("jaxqmc_unknown_derivative")
"""Stands for a derivative that has no estimator, as a linear function of the parameters' tangents.

Reverse mode raises an error if the result depends on it. Forward mode computes the tangents of all outputs, needed or
not, so there it can only be NaN.
"""


def _nan(tangent: Array, *, message: str) -> Array:
    return jnp.full_like(tangent, jnp.nan)


def _refuse(cotangent: Any, tangent: Any, *, message: str) -> list[None]:
    if not isinstance(cotangent, ad.Zero):
        raise InputError(message)
    return [None]


_unknown.def_impl(_nan)
_unknown.def_abstract_eval(lambda tangent, *, message: tangent)
mlir.register_lowering(_unknown, mlir.lower_fun(_nan, multiple_results=False))
batching.defvectorized(_unknown)
ad.deflinear2(_unknown, _refuse)


def differentiable(solve: Solver) -> Callable[[Array, Point], Outcome]:
    """The solver as a function of a key and of the parameters that vary, which JAX can differentiate once.

    Only a call that is differentiated measures the slopes. The failures must be floats, and the outcome has no slopes.
    """

    @jax.custom_jvp
    def values(key: Array, varied: Point) -> Outcome:
        # JAX gets here with a derivative only if it has dropped the rule below, as it does in a second derivative.
        return solve(key, without_derivative(varied, InputError(_SECOND_ORDER)), ())

    def with_tangents(primals: tuple[Array, Point], tangents: tuple[Any, Point]) -> tuple[Outcome, Outcome]:
        steps = {name: x for name, x in tangents[1].items() if not isinstance(x, SymbolicZero)}
        found = solve(primals[0], without_derivative(primals[1], InputError(_SECOND_ORDER)), tuple(steps))

        def unknown(like: Array, message: str) -> Array:
            return jnp.ones_like(like) * _unknown.bind(sum(steps.values()), message=message)

        def tangent(name: str) -> Array:
            if not all(name in slopes for slopes in found.slopes.values()):
                return unknown(found.mean[name], _why_not(name))
            return sum((found.slopes[by][name] * step for by, step in steps.items()), jnp.zeros_like(found.mean[name]))

        mean, error = (
            {name: tangent(name) for name in found.mean},
            {k: unknown(x, _ERROR) for k, x in found.error.items()},
        )
        return found._replace(slopes={}), Outcome(mean, error, jax.tree.map(jnp.zeros_like, found.failures), {})

    values.defjvp(with_tangents, symbolic_zeros=True)
    return values


def _why_not(name: str) -> str:
    if split(name) or name == "specific_heat":
        return f"{name} is a derivative, and {_SECOND_ORDER}"
    return f"{name} has no estimator of its derivative: take the difference of its values at two points"
