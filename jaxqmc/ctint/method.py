"""CT-INT as the driver sees it."""

from jaxqmc.ctint import parameters, sweep
from jaxqmc.ctint import settings as knobs
from jaxqmc.ctint.types import Params, State
from jaxqmc.models.hubbard import Problem
from jaxqmc.sampling.contract import Functions, Method, Settings
from jaxqmc.support.errors import InputError


class InteractionExpansion:
    """See `jaxqmc.sampling.contract.Method`."""

    settings = staticmethod(knobs.choose)
    memory = staticmethod(knobs.memory)
    tune = staticmethod(knobs.tune)
    init = staticmethod(sweep.init)
    step = staticmethod(sweep.step)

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


METHOD: Method = InteractionExpansion()
