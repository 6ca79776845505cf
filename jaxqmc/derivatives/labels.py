"""The parameters in which observables are differentiated, and the names of the derivatives."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from jaxqmc.models.hubbard import Hubbard, energy_bound, energy_unit, replaced
from jaxqmc.models.lattice import repeated
from jaxqmc.models.problem import Problem
from jaxqmc.observables import one_body

_Value = TypeVar("_Value")
_ENERGIES = ("U", "t_up", "t_down", "mu", "field")
_COLD = 30.0
"""Beyond this value of β times the energy scale, a `span` falls as 1/β, since observables then change more sharply."""


def label(name: str, parameter: str) -> str:
    """The name of a derivative, such as dbinder/dU. No observable has a slash in its name."""
    return f"d{name}/d{parameter}"


def split(text: str) -> tuple[str, str] | None:
    """The observable and the parameter of a `label`; None for any other name."""
    name, slash, parameter = text.partition("/d")
    return (name[1:], parameter) if slash and name.startswith("d") else None


def observable_of(text: str) -> str:
    """The observable that a `label` differentiates. Any other name is returned as it is."""
    return (split(text) or (text,))[0]


def as_stored(problem: Problem, name: str) -> tuple[str, float]:
    """The name under which a run holds an estimate, and the factor that gives the one asked for.

    Only a derivative in the temperature differs from what is stored: it is −β² times that in β.
    """
    observable, parameter = split(str(name)) or (name, "")
    if parameter == "temperature" and problem.beta:
        return label(observable, "beta"), -(problem.beta**2)
    return name, 1.0


def by_parameter(values: Mapping[str, _Value]) -> dict[str, dict[str, _Value]]:
    """The derivatives among `values`, by parameter and then by observable."""
    found: dict[str, dict[str, _Value]] = {}
    for text, value in values.items():
        if parts := split(text):
            found.setdefault(parts[1], {})[parts[0]] = value
    return found


def parameters(problem: Problem) -> dict[str, float]:
    """The parameters that can be varied, with their values. A hopping that is given bond by bond is not among them.

    Away from half filling they include μ and h, unless the lattice has a parameter of that name.
    """
    model = problem.model
    values = {"U": model.U, "t_up": model.t_up, "t_down": model.t_down, "beta": problem.beta}
    values |= {"mu": model.mu, "field": model.field} if problem.asymmetry else {}
    return {name: x for name, x in values.items() if isinstance(x, float)} | dict(model.lattice.parameters)


def unit_of(problem: Problem, name: str) -> float:
    """The natural unit of an observable or a derivative, from the model's `energy_unit` and any operator's size."""
    observable, parameter = split(name) or (name, "")
    power = (parameter == "beta") - (parameter in _ENERGIES) - one_body.described(problem, observable).beta_power
    return energy_unit(problem.model) ** power * one_body.unit(problem, observable)


def span(problem: Problem, parameter: str) -> float:
    """The range over which the parameter can change the observables much."""
    value = _value(problem, parameter)
    if parameter == "beta":
        return value
    model = problem.model
    scale = max(energy_bound(model) / 2, float(np.abs(model.site_interactions()).max()) / 4) or 1.0
    unit = 1.0 if parameter in model.lattice.parameters else scale
    if problem.beta:
        return unit * min(1.0, _COLD / (problem.beta * scale))
    # A small hopping or U sets the splitting of the lowest levels.
    return min(unit, 4 * abs(value)) or unit


def moved(problem: Problem, parameter: str, step: float) -> Problem:
    """The problem with `step` added to one of its `parameters`. A factor on U cannot be taken below zero."""
    beta = problem.beta and problem.beta + step * (parameter == "beta")
    return Problem(moved_model(problem, parameter, step), beta, problem.projection)


def moved_model(problem: Problem, parameter: str, step: float) -> Hubbard:
    """The model of the `moved` problem."""
    model, lattice = problem.model, problem.model.lattice
    change: dict[str, Any] = {parameter: _value(problem, parameter) + step}
    if lattice.cell and parameter in lattice.parameters:
        values = lattice.parameters | change
        change = {"lattice": repeated(lattice.name, lattice.cell, lattice.size, lattice.boundary, values)}
    return model if parameter == "beta" else replaced(model, **change)


def _value(problem: Problem, parameter: str) -> float:
    return ({"mu": problem.model.mu, "field": problem.model.field} | parameters(problem))[parameter]
