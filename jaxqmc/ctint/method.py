"""CT-INT as the driver sees it."""

from jaxqmc.ctint import parameters, sweep
from jaxqmc.ctint import settings as tuning
from jaxqmc.ctint.settings import Settings
from jaxqmc.ctint.types import Params
from jaxqmc.models.hubbard import Problem
from jaxqmc.sampling.contract import Functions, Method
from jaxqmc.support.errors import InputError


class InteractionExpansion(Method[Settings]):
    """The continuous-time interaction expansion. `Method` describes its functions."""

    settings = staticmethod(tuning.initial)
    memory = staticmethod(tuning.memory)
    tune = staticmethod(tuning.tune)
    repair = staticmethod(tuning.repair)
    adapt = staticmethod(tuning.adapt)
    init = staticmethod(sweep.init)
    step = staticmethod(sweep.step)

    def batch(self, problem: Problem) -> int:
        # Under vmap a rejected move costs as much as an accepted one.
        return 1

    def tolerance(self, settings: Settings) -> float:
        return 1e-5 if settings.dtype == "float64" else 1e-2

    def prepare(self, problem: Problem, settings: Settings, functions: Functions) -> Params:
        if functions:
            raise InputError("CT-INT cannot measure functions of the Green's function: use the method lctaux")
        return parameters.build(problem, settings)


METHOD = InteractionExpansion()
