"""The numbers of a problem that JAX may trace: U, the two hoppings, μ, h, and the length of the time axis."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from jaxqmc.models.hubbard import Hubbard, replaced
from jaxqmc.models.problem import Problem
from jaxqmc.support.arrays import namespace

Point = dict[str, Any]
"""`U`, `t_up`, `t_down`, `mu`, `field`, and `beta` or `projection`. A hopping given bond by bond counts as its largest
magnitude.
"""

HOPPINGS = ("t_up", "t_down")
_ENERGIES = ("U", "mu", "field")


def point_of(problem: Problem) -> Point:
    hoppings = {name: getattr(problem.model, name) for name in HOPPINGS}
    sizes = {name: float(np.abs(t).max()) if np.ndim(t) else t for name, t in hoppings.items()}
    energies = {name: getattr(problem.model, name) for name in _ENERGIES}
    return energies | sizes | {"projection" if problem.ground_state else "beta": problem.time}


def checked_at(problem: Problem, point: Point) -> Problem:
    """The problem at another point, whose numbers are not traced. A hopping given bond by bond stays as it is."""
    moved = replaced(problem.model, **_arguments_at(problem.model, point))
    return replace(problem, model=moved, beta=point.get("beta"), projection=point.get("projection"))


def traced_at(problem: Problem, point: Point) -> Problem:
    """Like `checked_at`, but nothing is checked, so that JAX may trace the numbers.

    The result suits only code that does not branch on them, such as the samplers' readouts.
    """
    moved = copy.copy(problem)
    vars(moved).update(model=_Scaled(problem.model, point), beta=point.get("beta"))
    return moved


def unit_model(model: Hubbard) -> Hubbard:
    """The model whose hoppings, times those of a `Point`, are the hoppings at that point."""
    hoppings = (t / (np.abs(t).max() or 1) if np.ndim(t := getattr(model, name)) else 1.0 for name in HOPPINGS)
    return Hubbard(model.lattice, 1.0, *hoppings)


def _arguments_at(model: Hubbard, point: Point) -> dict[str, Any]:
    return {name: point[name] for name in (*_ENERGIES, *HOPPINGS) if not np.ndim(getattr(model, name))}


class _Scaled(Hubbard):
    """A model at a point that JAX may be tracing."""

    def __init__(self, model: Hubbard, point: Point) -> None:
        vars(self).update(vars(model) | _arguments_at(model, point))
        self._unit = unit_model(model)
        self._factors = namespace(*point.values()).stack([point[name] for name in HOPPINGS])

    def bond_hoppings(self) -> Any:
        return self._factors[:, None] * self._unit.bond_hoppings()

    def hopping_matrices(self) -> Any:
        return self._factors[:, None, None] * self._unit.hopping_matrices()
