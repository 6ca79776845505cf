"""CT-INT as the driver sees it."""

from collections.abc import Mapping
from typing import Any

from jax import Array

from jaxqmc.ctint import parameters, sweep
from jaxqmc.ctint import settings as tuning
from jaxqmc.ctint.settings import Settings
from jaxqmc.ctint.types import Params
from jaxqmc.models.problem import Problem
from jaxqmc.sampling.contract import Functions
from jaxqmc.sampling.family import Traceable
from jaxqmc.sampling.samples import Sample, named
from jaxqmc.sampling.settings import Fixed


class InteractionExpansion(Traceable[Settings]):
    """The continuous-time interaction expansion. Its base classes describe it."""

    shared = ("capacity", "moves")

    settings = staticmethod(tuning.initial)
    memory = staticmethod(tuning.memory)
    tolerance = staticmethod(tuning.tolerance)
    tune = staticmethod(tuning.tune)
    repair = staticmethod(tuning.repair)
    adapt = staticmethod(tuning.adapt)
    together = staticmethod(tuning.together)
    covering = staticmethod(tuning.covering)
    moved = staticmethod(parameters.moved)
    init = staticmethod(sweep.init)
    step = staticmethod(sweep.step)

    def batch(self, problem: Problem) -> int:
        # Under vmap a rejected move costs as much as an accepted one.
        return 1

    def prepare(self, problem: Problem, settings: Settings, functions: Functions) -> Params:
        tuning.refuse_functions(functions)
        return parameters.build(problem, settings)

    def options(self, params: Params) -> dict[str, Any]:
        shapes = {"capacity": params.layout.capacity, "moves": params.layout.moves}
        return shapes | {name: getattr(params, name) for name in ("delta_r", "delta_tau", "regulator")}

    def adjusted(self, params: Params, fixed: Fixed, means: Mapping[Sample, Array], order: Array) -> Params:
        numbers = {"coupling": tuning.lowered(params.coupling, abs(params.U), order)}
        numbers |= {} if "regulator" in fixed else {"regulator": tuning.rescaled(params.regulator, named(means))}
        return params._replace(**{name: x.astype(params.beta.dtype) for name, x in numbers.items()})


METHOD = InteractionExpansion()
