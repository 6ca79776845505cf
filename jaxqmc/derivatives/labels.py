"""The parameters in which observables are differentiated, and the names of the derivatives."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from jaxqmc.models.hubbard import Hubbard, Problem, energy_bound, energy_unit
from jaxqmc.models.lattice import repeated
from jaxqmc.observables.catalogue import describe

_Value = TypeVar("_Value")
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


def by_parameter(values: Mapping[str, _Value]) -> dict[str, dict[str, _Value]]:
    """The derivatives among `values`, by parameter and then by observable."""
    found: dict[str, dict[str, _Value]] = {}
    for text, value in values.items():
        if parts := split(text):
            found.setdefault(parts[1], {})[parts[0]] = value
    return found


def parameters(problem: Problem) -> dict[str, float]:
    """The parameters that can be varied, with their values. A hopping that is given bond by bond is not among them."""
    model = problem.model
    values = {"U": model.U, "t_up": model.t_up, "t_down": model.t_down, "beta": problem.beta}
    return {name: x for name, x in values.items() if isinstance(x, float)} | dict(model.lattice.parameters)


def unit_of(problem: Problem, name: str) -> float:
    """The natural unit of an observable or a derivative, which is a power of the model's `energy_unit`."""
    observable, parameter = split(name) or (name, "")
    power = {"U": -1, "t_up": -1, "t_down": -1, "beta": 1}.get(parameter, 0) - describe(observable).beta_power
    return energy_unit(problem.model) ** power


def span(problem: Problem, parameter: str) -> float:
    """The range over which the parameter can change the observables much."""
    value = parameters(problem)[parameter]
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
    model, lattice = problem.model, problem.model.lattice
    change = {parameter: parameters(problem)[parameter] + step}
    if lattice.cell and parameter in lattice.parameters:
        lattice = repeated(lattice.name, lattice.cell, lattice.size, lattice.boundary, {**lattice.parameters, **change})
    model = Hubbard(lattice, *(change.get(name, getattr(model, name)) for name in ("U", "t_up", "t_down")))
    return Problem(model, change.get("beta", problem.beta), problem.projection)
