"""Refusing the derivatives that JAX would otherwise get wrong in silence.

A value can be traced only if the caller has loaded JAX, so this module never loads it.
"""

import sys
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

_Tree = TypeVar("_Tree")

ROUTES = (
    "To trace or differentiate an observable, use jaxqmc.expectation with vary. Or simulate with derivatives=True and "
    "use Result.function, or use reweight"
)
"""This ends the messages that refuse a derivative."""


def is_traced(value: object) -> bool:
    """Whether `value` stands for an array inside `jax.grad`, `jax.jit` or another transformation."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def without_derivative(values: _Tree, error: Exception) -> _Tree:
    """Return the arrays `values` unchanged, but raise `error` if JAX differentiates through them."""
    if (jax := sys.modules.get("jax")) is None:
        return values

    def guarded(value: Any) -> Any:
        if not is_traced(value) or not jax.dtypes.issubdtype(value.dtype, np.inexact):
            return value
        return _refusing_identity().bind(value, kind=type(error), message=str(error))

    return jax.tree.map(guarded, values)


@cache
def _refusing_identity() -> Any:
    """A primitive of JAX. A `custom_jvp` would not do, since differentiating a `scan` removes those inside it."""
    ad, batching, mlir = (import_module(f"jax.interpreters.{name}") for name in ("ad", "batching", "mlir"))

    def identity(value: Any, **_: Any) -> Any:
        return value

    def refuse(*_: Any, kind: type[Exception], message: str) -> Any:
        raise kind(message)

    primitive = import_module("jax.extend.core").Primitive("jaxqmc_without_derivative")
    primitive.def_impl(identity)
    primitive.def_abstract_eval(identity)
    mlir.register_lowering(primitive, mlir.lower_fun(identity, multiple_results=False))
    batching.defvectorized(primitive)
    ad.defjvp(primitive, refuse)
    return primitive


def one_if_allowed(allowed: Any, error: Exception) -> Any:
    """Return 1 if every entry of `allowed` is true, and otherwise raise `error`.

    Under `jit` and `vmap` nothing can be raised, so it returns an array that is NaN where `allowed` is false.
    Multiplying a value by it makes the value's derivative NaN too, which selecting between two values would not.
    """
    try:
        refused = not np.all(allowed)
    except TypeError:
        return sys.modules["jax"].numpy.where(allowed, 1, np.nan)
    if refused:
        raise error
    return 1


def linear(slopes: list[float], steps: list[Any], error: Exception) -> Any:
    """Return Σ slope × step. Its second derivatives in the steps, mixed ones too, raise `error` and are not zero."""

    def combine(values: list[Any]) -> Any:
        return sum(slope * x for slope, x in zip(slopes, values, strict=True))

    if not any(map(is_traced, steps)):
        return combine(steps)

    def first_order(primals: tuple[list[Any]], tangents: tuple[list[Any]]) -> tuple[Any, Any]:
        # The derivative is made to depend on the steps, so that differentiating it again reaches the refusal.
        one = 1 + 0 * sum(without_derivative(primals[0], error))
        return total(primals[0]), one * combine(tangents[0])

    total = sys.modules["jax"].custom_jvp(combine)
    total.defjvp(first_order)
    return total([1.0 * x for x in steps])
