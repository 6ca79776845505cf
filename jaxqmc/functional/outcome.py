"""What the function from `expectation` returns, and what its methods must compute for that."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqmc.sampling.points import Point

FAILURES = ("range", "overflow", "drift", "warmup", "too_short", "sampler_check", "sign", "frozen")
"""The reasons why a call can be invalid. docs/reference/jax.md says what to change for each."""


class Expectation(NamedTuple):
    """The result of one simulation, as a pytree.

    Attributes:
        mean: The estimate of each observable, by name. All are NaN unless the result is `valid`.
        error: Their standard errors, likewise. An error is infinite where no error bar would hold.
        valid: Whether nothing went wrong.
        failures: For each of the `FAILURES`, whether it happened.
    """

    mean: dict[str, Array]
    error: dict[str, Array]
    valid: Array
    failures: dict[str, Array]


class Outcome(NamedTuple):
    """An `Expectation` before anything invalid has been made NaN, and with its slopes."""

    mean: dict[str, Array]
    error: dict[str, Array]
    failures: dict[str, Array]
    slopes: dict[str, dict[str, Array]]
    """By parameter, the derivative of each observable that has one."""


Solver = Callable[[Array, Point, tuple[str, ...]], Outcome]
"""Gives the outcome for a random key and a point inside the ranges, with the slopes in the named parameters."""
