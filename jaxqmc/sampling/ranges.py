"""The ranges of the parameters that one compiled simulation serves, as a user gives them with `vary`."""

import itertools
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc.models.ensemble import problem_of
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.problem import Problem
from jaxqmc.sampling.points import HOPPINGS, Point, checked_at, point_of
from jaxqmc.support.errors import InputError, finite, one_of, positive
from jaxqmc.support.tracing import is_traced

Vary = Mapping[str, Any]
"""The lowest and the highest value of each parameter that varies."""

_NAMES = ("U", *HOPPINGS, "mu", "field", "beta", "temperature")
_SLACK = 1e-6
"""A value may lie beyond its range by this share, since it may have been rounded to single precision."""


@dataclass(frozen=True, eq=False)
class Ranges:
    """A problem, and the ranges in which some of its parameters vary."""

    problem: Problem
    bounds: dict[str, tuple[float, float]]
    """A range of temperatures is held as one of `beta`."""
    unset: tuple[str, ...] = ()
    """The parameters whose value in `problem` is only a stand-in."""

    @classmethod
    def checked(
        cls, model: Hubbard, beta: float | None, temperature: float | None, projection: float | None, vary: Vary | None
    ) -> "Ranges":
        """Read a user's keywords. If the temperature varies, it needs no value of its own."""
        bounds = _bounds({} if vary is None else vary)
        if "beta" in bounds and projection is not None:
            raise InputError("a ground state has no temperature to vary: leave out projection, or that range")
        unset = ("beta",) if "beta" in bounds and beta is None and temperature is None else ()
        problem = problem_of(model, bounds["beta"][1] if unset else beta, temperature, projection)
        for name in bounds.keys() & HOPPINGS:
            if np.ndim(getattr(model, name)):
                raise InputError(f"{name} is given bond by bond, and only a hopping that is one number can vary")
        return cls(problem, bounds, unset)

    @property
    def identity(self) -> str:
        """A text that is the same for equal ranges."""
        return json.dumps([self.problem.to_dict(), self.bounds, self.unset], sort_keys=True)

    def grid(self) -> list[Problem]:
        """The problem at the ends and the middle of each range. The first has the largest magnitudes of all."""
        values = [sorted({low, (low + high) / 2, high}, key=abs, reverse=True) for low, high in self.bounds.values()]
        points = (point_of(self.problem) | dict(zip(self.bounds, x, strict=True)) for x in itertools.product(*values))
        return [checked_at(self.problem, point) for point in points]

    def by_sign(self) -> list["Ranges"]:
        """These ranges alone, or if U takes both signs, their repulsive part and then their attractive part."""
        low, high = self.bounds.get("U", (0, 0))
        parts = [(0.0, high), (low, 0.0)] if low < 0 < high else []
        return [replace(self, bounds=self.bounds | {"U": part}) for part in parts] or [self]

    def start(self) -> Point:
        """The point of the problem. A parameter that has no value inside its range is NaN."""
        point = point_of(self.problem)
        return point | {x: math.nan for x in self.bounds if x in self.unset or not self._holds(x, point[x])}

    def moved(self, point: Point, values: Mapping[str, Any]) -> Point:
        """The point with a user's values in place of its own. They may lie outside their ranges."""
        if {"beta", "temperature"} <= values.keys():
            raise InputError("give beta or temperature, not both")
        given = {}
        for name, value in values.items():
            own = "beta" if one_of("parameter", name, _NAMES) == "temperature" else name
            if own not in self.bounds:
                raise InputError(f"{name} cannot be changed, since it was given no range: add it to vary")
            number = _number(name, value)
            given[own] = 1 / number if name == "temperature" else number
        for name in self.bounds.keys() - given.keys():
            if not is_traced(point[name]) and math.isnan(point[name]):
                asked = "beta or temperature" if name == "beta" else name
                raise InputError(f"give {asked}: the model has no value of it in the range {self._text(name)}")
        return {name: as_real(x) for name, x in point.items()} | given

    def inside(self, point: Point) -> Array:
        return reduce(jnp.logical_and, (self._holds(name, point[name]) for name in self.bounds), jnp.bool_(True))

    def refuse_outside(self, point: Point) -> None:
        """Refuse a value outside its range, unless JAX is tracing it."""
        for name in self.bounds:
            if not is_traced(point[name]) and not self._holds(name, float(point[name])):
                raise InputError(f"{name} = {float(point[name]):g} lies outside its range {self._text(name)}")

    def nearest(self, point: Point) -> Point:
        """The nearest point inside the ranges."""
        return point | {x: jnp.clip(jnp.nan_to_num(point[x]), *bounds) for x, bounds in self.bounds.items()}

    def _holds(self, name: str, value: Any) -> Any:
        low, high = self.bounds[name]
        return (value >= low - _SLACK * abs(low)) & (value <= high + _SLACK * abs(high))

    def _text(self, name: str) -> str:
        low, high = self.bounds[name]
        return f"from {low:g} to {high:g}" + (
            f" (temperatures from {1 / high:g} to {1 / low:g})" if name == "beta" else ""
        )


def as_real(number: Any) -> Array:
    """The number in JAX's default precision, whatever its type was, so that all types share one compilation."""
    return jnp.asarray(number, jnp.result_type(float))


def _bounds(vary: Any) -> dict[str, tuple[float, float]]:
    if not isinstance(vary, Mapping):
        raise InputError(f"vary must look like {{'U': (2, 6)}}, not {vary!r}")
    if {"beta", "temperature"} <= vary.keys():
        raise InputError("vary beta or temperature, not both")
    bounds: dict[str, tuple[float, float]] = {}
    for name, ends in vary.items():
        check = positive if one_of("parameter to vary", name, _NAMES) in ("beta", "temperature") else finite
        if not (isinstance(ends, tuple | list) or np.ndim(ends) == 1) or len(ends) != 2:
            raise InputError(f"the range of {name} must be its lowest and its highest value, not {ends!r}")
        low, high = (check(f"each end of the range of {name}", x) for x in ends)
        if low > high:
            raise InputError(f"the range of {name} must begin with its lower end: ({high:g}, {low:g})")
        if name in HOPPINGS and low < 0 < high:
            raise InputError(f"the range of {name} must keep to one sign: give each sign a range of its own")
        bounds |= {"beta": (1 / high, 1 / low)} if name == "temperature" else {name: (low, high)}
    return bounds


def _number(name: str, value: Any) -> Array:
    try:
        number = jnp.asarray(value)
    except (TypeError, ValueError):
        number = None
    if number is None or number.ndim or not jnp.isdtype(number.dtype, ("integral", "real floating")):
        raise InputError(f"{name} must be one real number, not {value!r}. For several, use jax.vmap")
    return as_real(number)
