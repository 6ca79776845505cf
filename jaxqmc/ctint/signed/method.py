"""CT-INT with a sign as the driver sees it."""

from typing import Any

from jaxqmc.ctint.settings import refuse_functions, tolerance
from jaxqmc.ctint.signed import parameters, sweep
from jaxqmc.ctint.signed import settings as tuning
from jaxqmc.ctint.signed.settings import Settings
from jaxqmc.ctint.signed.types import Params
from jaxqmc.models.problem import Problem
from jaxqmc.sampling.contract import Functions
from jaxqmc.sampling.family import Traceable


class SignedExpansion(Traceable[Settings]):
    """The interaction expansion for any model. Its base classes describe it."""

    shared = ("capacity", "moves")

    settings = staticmethod(tuning.initial)
    memory = staticmethod(tuning.memory)
    tolerance = staticmethod(tolerance)
    tune = staticmethod(tuning.tune)
    repair = staticmethod(tuning.repair)
    adapt = staticmethod(tuning.adapt)
    together = staticmethod(tuning.together)
    sharing_code = staticmethod(tuning.sharing_code)
    covering = staticmethod(tuning.covering)
    moved = staticmethod(parameters.moved)
    init = staticmethod(sweep.init)
    step = staticmethod(sweep.step)

    def batch(self, problem: Problem) -> int:
        return 1

    def prepare(self, problem: Problem, settings: Settings, functions: Functions) -> Params:
        refuse_functions(functions)
        return parameters.build(problem, settings)

    def options(self, params: Params) -> dict[str, Any]:
        return {"capacity": params.layout.capacity, "moves": params.layout.moves}


METHOD = SignedExpansion()
