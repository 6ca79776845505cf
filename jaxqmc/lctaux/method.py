"""LCT-AUX as the driver sees it."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc.lctaux import parameters, sharing, sweep
from jaxqmc.lctaux import settings as tuning
from jaxqmc.lctaux.derivatives import variations
from jaxqmc.lctaux.schedule import SMALL_LATTICE, cycle
from jaxqmc.lctaux.settings import Settings
from jaxqmc.lctaux.types import Params
from jaxqmc.models.problem import Problem
from jaxqmc.sampling.contract import Functions
from jaxqmc.sampling.family import Family, Traceable
from jaxqmc.support.errors import InputError

_HEAD_START = 4.0
"""The factor on the weight of each vertex in a large lattice's first sweep. A lone vertex has little weight, so an
empty chain would otherwise need ten sweeps or more to fill. With this factor it overshoots, and settles in about four.
"""


class LctAux(Traceable[Settings]):
    """The continuous-time auxiliary-field sampler whose cost is linear in β. Its base classes describe it."""

    cached = ("scattering",)

    settings = staticmethod(tuning.initial)
    memory = staticmethod(tuning.memory)
    tune = staticmethod(tuning.tune)
    repair = staticmethod(tuning.repair)
    adapt = staticmethod(tuning.adapt)
    together = staticmethod(sharing.together)
    sharing_code = staticmethod(sharing.sharing_code)
    covering = staticmethod(sharing.covering)
    init = staticmethod(sweep.blank)
    step = staticmethod(sweep.step)
    at_sweep = staticmethod(sweep.at_sweep)

    def batch(self, problem: Problem) -> int:
        # On a small lattice each kernel's overhead outweighs its work, and chains can share it.
        return 8 if problem.model.lattice.n_sites <= 16 else 1

    def tolerance(self, settings: Settings) -> float:
        return tuning.TOLERANCE[settings.dtype]

    def prepare(self, problem: Problem, settings: Settings, functions: Functions) -> Params:
        if functions and problem.model.U < 0:
            raise InputError(
                "functions of G need U ≥ 0, since a configuration at U < 0 pairs the spins: "
                "run at −U, and write the observable after c_i↓ → η_i c†_i↓"
            )
        params = parameters.build(problem, settings, functions)
        if settings.derivatives:
            params = params._replace(variations=variations.build(problem, settings, params))
        return params

    def rebuilding(self, params: Params) -> Params:
        last_kind = len(params.schedules.live) - 1
        return params._replace(cycle=jax.device_put(np.full(len(params.cycle), last_kind, np.int32)))

    def warming(self, params: Params) -> Params:
        kinds = cycle(params.ground_state, params.n_sites, warming=True)
        return params._replace(cycle=jax.device_put(np.array(kinds, np.int32)))

    def has_head_start(self, problem: Problem) -> bool:
        return problem.model.lattice.n_sites > SMALL_LATTICE

    def head_start(self, params: Params) -> Params:
        prior = np.array(params.vertex.prior)
        prior[1:] *= _HEAD_START
        return params._replace(vertex=params.vertex._replace(prior=jax.device_put(prior)))

    def for_own_loop(self, problem: Problem, settings: Settings, functions: Functions) -> Params:
        return parameters.with_sweeps_alike(self.prepare(problem, settings, functions), settings)

    def for_expectation(self, problem: Problem, settings: Settings, functions: Functions) -> Params:
        params = self.prepare(problem, replace(settings, short_chains=False, max_windows=settings.windows), functions)
        return variations.for_gradients(params) if settings.derivatives else params

    def moved(self, family: Family, params: Params, problem: Problem) -> Params:
        new = parameters.moved(family, params, problem)
        return new._replace(variations=variations.moved(family.reference, params, problem, new))

    def options(self, params: Params) -> dict[str, Any]:
        vertex = params.vertex
        return {
            "gamma": 2 * vertex.prior[1] * jnp.sign(vertex.diagonal[1]),
            "proposals": vertex.prior[0] * (params.proposal_mean > 0),
            "windows": params.windows,
            "capacity": params.capacity,
        }


METHOD = LctAux()
