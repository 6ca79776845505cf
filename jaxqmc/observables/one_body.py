"""The observables of one-body operators, from what any method measures of them.

A method works with the centred form Ô = (O − `constant`)/`scale` of each operator; see `OneBody`. It measures some of
these *moments*, each under a `key`: `mean` ⟨Ô⟩, `squared` ⟨Ô²⟩, the array `tau`, which is ⟨Ô(τ) Ô⟩ − ⟨Ô⟩², and
`chi`, the integral of that over τ.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxqmc.models.hubbard import energy_unit
from jaxqmc.models.one_body import OneBody
from jaxqmc.models.problem import Problem
from jaxqmc.observables import currents
from jaxqmc.observables.catalogue import CATALOGUE, Observable, describe
from jaxqmc.support.arrays import namespace

_PREFIX = "operator."


class Wanted(NamedTuple):
    """The operators of a problem by name, sorted by the moments that are needed of them."""

    equal_time: dict[str, OneBody]
    tau: dict[str, OneBody]
    chi: dict[str, OneBody]


def wanted(problem: Problem) -> Wanted:
    own, built_in = dict(problem.operators), currents.operators_of(problem.model) if problem.currents else {}

    def together_with(*names: str) -> dict[str, OneBody]:
        return own | {name: x for name, x in built_in.items() if name in names}

    if not problem.dynamics:
        return Wanted(own, {}, {})
    return Wanted(
        together_with(currents.KINETIC, currents.UNIFORM),
        together_with(currents.UNIFORM),
        together_with(currents.UNIFORM, currents.COSINE, currents.SINE),
    )


def key(name: str, moment: str) -> str:
    """The name under which a moment of an operator is sampled and stored."""
    return f"{_PREFIX}{name}.{moment}"


def is_measured(name: str) -> bool:
    """Whether a sample with this name estimates a built-in observable or a moment."""
    return name in CATALOGUE or name.startswith(_PREFIX)


def entries(name: str, dynamics: bool) -> list[Observable]:
    """The observables that a user's operator adds."""
    terms = key(name, "mean"), key(name, "squared")
    equal_time = [Observable(name, terms=terms[:1]), Observable(f"{name}_squared", terms=terms)]
    displaced = [Observable(f"chi_{name}", dynamic=True), Observable(f"{name}_tau", axes="time", dynamic=True)]
    return equal_time + displaced * dynamics


def catalogue(problem: Problem) -> dict[str, Observable]:
    """The observables of the user's operators, by name."""
    return {x.name: x for name in problem.operators for x in entries(name, problem.dynamics)}


def described(problem: Problem, name: str) -> Observable:
    """What is known of an observable, which may be built in or belong to one of the problem's operators."""
    return catalogue(problem).get(name) or describe(name)


def unit(problem: Problem, observable: str) -> float:
    """The natural size of an observable of a user's operator. That of any other is 1."""
    for name, operator in problem.operators.items():
        sizes = {name: operator.scale, f"chi_{name}": operator.scale**2 / energy_unit(problem.model)}
        sizes |= dict.fromkeys((f"{name}_squared", f"{name}_tau"), operator.scale**2)
        if observable in sizes and observable in catalogue(problem):
            return sizes[observable]
    return 1.0


def resolved(problem: Problem, measured: Mapping[str, Any]) -> dict[str, Any]:
    """The `measured` values, with the observables that follow from the moments in place of those. Axes are kept."""
    values, (equal_time, _, integrated) = {}, wanted(problem)
    for name, operator in (equal_time | integrated).items():
        mean, square, tau, chi = (measured.get(key(name, x)) for x in ("mean", "squared", "tau", "chi"))
        if mean is not None:
            values[name] = operator.constant + operator.scale * mean
            if square is not None:
                values[f"{name}_squared"] = values[name] ** 2 + operator.scale**2 * (square - mean**2)
            if tau is not None:
                values[f"{name}_tau"] = namespace(mean).expand_dims(values[name] ** 2, -1) + operator.scale**2 * tau
        if chi is not None:
            values[f"chi_{name}"] = operator.scale**2 * chi
    own = {name: values[name] for name in catalogue(problem) if name in values}
    others = {name: x for name, x in measured.items() if not name.startswith(_PREFIX)}
    return others | currents.observables(problem.model.lattice, values) | own
