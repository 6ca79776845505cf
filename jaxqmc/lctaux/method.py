"""LCT-AUX as the driver sees it."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc.lctaux import parameters, settings, sweep
from jaxqmc.lctaux.types import Params, Slots, State
from jaxqmc.models.hubbard import Problem
from jaxqmc.sampling.contract import Functions, Method, Settings
from jaxqmc.support.errors import InputError


class LctAux:
    tune = staticmethod(settings.tune)
    repair = staticmethod(settings.repair)
    memory = staticmethod(settings.memory)
    init = staticmethod(sweep.init)
    step = staticmethod(sweep.step)

    def settings(self, problem: Problem, options: Settings) -> Settings:
        return settings.initial(problem, options)

    def batch(self, problem: Problem) -> int:
        # On a small lattice each kernel's overhead outweighs its work, and chains can share it.
        return 8 if problem.model.lattice.n_sites <= 16 else 1

    def tolerance(self, chosen: Settings) -> float:
        return settings.TOLERANCE[chosen["dtype"]]

    def prepare(self, problem: Problem, chosen: Settings, functions: Functions) -> Params:
        if functions and problem.model.U < 0:
            raise InputError(
                "functions of G need U ≥ 0, since a configuration at U < 0 pairs the spins: "
                "run at −U, and write the observable after c_i↓ → η_i c†_i↓"
            )
        return parameters.build(problem, chosen, functions)

    def adapt(self, state: State, old: Params, new: Params) -> State:
        """Deal the vertices into the new windows."""
        window, slot = np.nonzero(np.asarray(state.field))
        site, time, field = (np.asarray(values)[window, slot] for values in state[:3])
        time = window * float(old.width) + time.astype(float)
        window = np.minimum(time // float(new.width), int(new.windows) - 1).astype(int)
        order = np.argsort(window, kind="stable")
        slot = np.arange(len(order)) - np.searchsorted(window[order], window[order])
        tables = []
        for values, like in zip((site, time - window * float(new.width), field), state[:3], strict=True):
            table = np.zeros((new.max_windows, new.capacity), like.dtype)
            table[window[order], slot] = values[order]
            tables.append(jnp.asarray(table))
        return jax.jit(sweep.rebuild)(new, Slots(*tables))


METHOD: Method = LctAux()
