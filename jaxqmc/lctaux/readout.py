"""The readout of LCT-AUX: an observable is the mean of its sample over the mean of the weight."""

from typing import Any

from jaxqmc.lctaux.dynamics import readout as dynamics
from jaxqmc.models.levels import has_zero_modes
from jaxqmc.models.problem import Problem
from jaxqmc.observables import currents, one_body
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.observables.derived import derive
from jaxqmc.sampling.readout import Means, Readout, ratio
from jaxqmc.sampling.samples import Kind, control, named

_CONTROLS = (
    "anisotropy",
    "origin_order",
    "potential",
    "origin_weight",
    "weight",
    "kinetic",
    "spin",
    "energy",
    "martingale",
    "proposals",
    "origin_transverse",
    "balance",
    "second_moment",
    "fourth_moment",
    "determinant",
)
"""The control variates, the most useful first. `samples.py` gathers them, and `dynamics/samples.py` the origin's."""


def observables(problem: Problem, means: Means) -> dict[str, Any]:
    """The observables by name. A user's function replaces a built-in one with its name, and nothing follows from it."""
    plain = named(means)
    primary = {name: ratio(x, plain["weight"]) for name, x in plain.items() if one_body.is_measured(name)}
    own = {name: ratio(x, plain["drawn_weight"]) for name, x in named(means, Kind.FUNCTION).items()}
    primary |= dynamics.observables(problem, named(means, Kind.DYNAMIC), named(means, Kind.EXCESS), primary)
    return derive(problem.model, one_body.resolved(problem, primary)) | own


def withheld(problem: Problem) -> dict[str, str]:
    """The observables that LCT-AUX cannot give for this problem, each with the reason."""
    reasons = dynamics.withheld(problem) | currents.withheld(problem)
    if problem.ground_state and not problem.model.site_interactions().any() and has_zero_modes(problem.model):
        reason = "the ground state at U = 0 is degenerate, so this would depend on the trial state: use beta"
        asked = [x for x in CATALOGUE.values() if problem.dynamics or not x.dynamic]
        asked = [x for x in asked if problem.currents or not x.currents]
        reasons |= dict.fromkeys([*(x.name for x in asked if not x.energetic), *one_body.catalogue(problem)], reason)
    return reasons


READOUT = Readout(
    observables,
    withheld,
    controls=tuple(map(control, _CONTROLS)),
    recent_with=control("balance"),
    autocorrelation_from=dynamics.autocorrelation_from,
    indicators=lambda means: dynamics.indicators(named(means, Kind.DYNAMIC), named(means, Kind.EXCESS)),
)
