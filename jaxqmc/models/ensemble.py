"""From a user's keywords for the temperature, the projection and the displaced times to a `Problem`."""

from dataclasses import replace

from jaxqmc.models.hubbard import Hubbard, energy_unit
from jaxqmc.models.problem import Problem
from jaxqmc.support.errors import InputError, positive

TAU_POINTS = 41
"""The default number of displaced times."""
TAU_MAX = 10.0
"""The default of the last displaced time in a ground state, in inverse units of energy."""


def problem_of(model: Hubbard, beta: float | None, temperature: float | None, projection: float | None) -> Problem:
    """The model at one of these, without dynamics."""
    if temperature is not None and beta is not None:
        raise InputError("give beta or temperature, not both")
    return Problem(model, beta if temperature is None else 1 / positive("temperature", temperature), projection)


def with_times(problem: Problem, dynamics: bool, tau_points: int | None, tau_max: float | None) -> Problem:
    """The problem with its displaced times, if `dynamics` asks for them."""
    if not dynamics:
        if tau_points or tau_max:
            raise InputError("tau_points and tau_max choose the times of dynamics: ask for dynamics too")
        return problem
    tau_max = tau_max or default_tau_max(energy_unit(problem.model), problem.projection)
    return replace(problem, tau_points=tau_points or TAU_POINTS, tau_max=tau_max)


def default_tau_max(unit: float, projection: float | None) -> float | None:
    """The last displaced time of a ground state with this unit of energy. None at finite temperature."""
    return None if projection is None else min(TAU_MAX / unit, projection / 4)
