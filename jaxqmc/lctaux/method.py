"""LCT-AUX as the driver sees it."""

import jax
import numpy as np

from jaxqmc.lctaux import parameters, settings, sweep
from jaxqmc.lctaux.derivatives import variations
from jaxqmc.lctaux.schedule import axes, cycle
from jaxqmc.lctaux.types import Params, State
from jaxqmc.models.hubbard import Problem
from jaxqmc.sampling.contract import Functions, Settings, Staged
from jaxqmc.support.arrays import Arrays
from jaxqmc.support.errors import InputError


class LctAux:
    cached: tuple[str, ...] = ("scattering",)
    tune = staticmethod(settings.tune)
    repair = staticmethod(settings.repair)
    upgrade = staticmethod(settings.upgrade)
    memory = staticmethod(settings.memory)
    init = staticmethod(sweep.blank)
    step = staticmethod(sweep.step)
    at_sweep = staticmethod(sweep.at_sweep)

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
        params = parameters.build(problem, chosen, functions)
        return (
            params._replace(variations=variations.build(problem, chosen, params)) if "derivatives" in chosen else params
        )

    def rebuilding(self, params: Params) -> Params:
        return params._replace(
            cycle=jax.device_put(np.full(len(params.cycle), len(params.schedules.live) - 1, np.int32))
        )

    def warming(self, params: Params) -> Params:
        kinds = cycle(params.ground_state, params.n_sites, warming=True)
        return params._replace(cycle=jax.device_put(np.array(kinds, np.int32)))

    def adapt(self, state: State, old: Params, new: Params) -> State:
        """Deal the vertices of each time axis into its new windows."""
        site, time, field = (np.asarray(values) for values in state[:3])
        tables: Arrays = {
            name: np.zeros((new.layout.max_windows, new.capacity), like.dtype)
            for name, like in (("site", site), ("time", time), ("field", field))
        }
        width = float(new.width)
        for before, after in zip(*(axes(int(p.windows), p.layout.short_chains) for p in (old, new)), strict=False):
            window, slot = np.nonzero(field[before.first_window :][: before.windows])
            source = window + before.first_window, slot
            times = window * float(old.width) + time[source].astype(float)
            window = np.minimum(times // width, after.windows - 1).astype(int)
            # The windows are in order already, but not the slots of a window that is cut in two.
            order = np.argsort(window, kind="stable")
            rank = np.arange(len(order)) - np.searchsorted(window[order], window[order])
            columns = site[source], np.clip(times - window * width, 0, width), field[source]
            for table, values in zip(tables.values(), columns, strict=True):
                table[after.first_window + window[order], rank] = values[order]
        return state._replace(**jax.device_put(tables))


METHOD: Staged = LctAux()
