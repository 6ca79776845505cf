"""CT-INT as the driver sees it."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from jaxqmc.ctint import measurement, parameters, sweep, trust
from jaxqmc.ctint import settings as knobs
from jaxqmc.ctint.types import Params, State
from jaxqmc.errors import InputError
from jaxqmc.model import Problem
from jaxqmc.sampler import Functions, Method, Settings


class InteractionExpansion:
    """See `jaxqmc.sampler.Method`."""

    options: tuple[str, ...] = knobs.OPTIONS
    settings = staticmethod(knobs.choose)
    memory = staticmethod(knobs.memory)
    tune = staticmethod(knobs.tune)
    init = staticmethod(sweep.init)
    step = staticmethod(sweep.step)
    withheld = staticmethod(trust.withheld)
    checks = staticmethod(trust.checks)

    def batch(self, problem: Problem) -> int:
        # Under vmap a rejected move costs as much as an accepted one.
        return 1

    def tolerance(self, settings: Settings) -> float:
        return 1e-5 if settings["dtype"] == "float64" else 1e-2

    def prepare(self, problem: Problem, settings: Settings, functions: Functions) -> Params:
        if functions:
            raise InputError("CT-INT cannot measure functions of the Green's function: use the method lctaux")
        return parameters.build(problem, settings)

    def repair(self, problem: Problem, settings: Settings, overflow: bool) -> Settings:
        return knobs.repair(settings, overflow)

    def adapt(self, state: State, old: Params, new: Params) -> State:
        return sweep.adapt(state, new)

    def observables(self, problem: Problem, means: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
        return measurement.observables(problem.model, means, beta=problem.time)


METHOD: Method = InteractionExpansion()
