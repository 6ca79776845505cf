"""LCT-AUX as the driver sees it."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxqmc.errors import InputError
from jaxqmc.lctaux import parameters, settings, sweep
from jaxqmc.lctaux.basis import has_zero_modes
from jaxqmc.lctaux.samples import CONTRASTED
from jaxqmc.lctaux.types import Params, Slots, State
from jaxqmc.model import Problem
from jaxqmc.observables import derive
from jaxqmc.sampler import Functions, Method, Settings

_FREE_STATE_DEPENDENT = (
    *("s_af_z", "s_af_x", "m2", "m4", "binder", "szsz_nn", "sxsx_nn", "correlation_ratio", "szsz", "sxsx"),
    *("green_up", "green_down", "structure_factor_z", "structure_factor_x", "magnetisation_distribution"),
)


class LctAux:
    options: tuple[str, ...] = settings.OPTIONS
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

    def observables(self, problem: Problem, means: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
        primary = {}
        for name, total in means.items():
            if name not in ("weight", "drawn_weight") and not name.startswith(("control_", "contrast_")):
                weight = np.asarray(means["drawn_weight" if name.startswith("user_") else "weight"])
                primary[name.removeprefix("user_")] = (np.asarray(total).T / weight.T).T
        return derive(problem.model, primary)

    def withheld(self, problem: Problem) -> dict[str, str]:
        reasons: dict[str, str] = {}
        if problem.ground_state and problem.model.U == 0 and has_zero_modes(problem.model):
            reason = "the ground state at U = 0 is degenerate, so this would depend on the trial state: use beta"
            reasons |= dict.fromkeys(_FREE_STATE_DEPENDENT, reason)
        return reasons

    def checks(self, problem: Problem, means: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
        if not problem.ground_state:
            return {}
        shortest = settings.shortest_projection(problem.model)
        # The contrast is of second order in the projection times the gap, so it misses the shortest projections.
        shortfall = np.full_like(means["weight"], max(0.0, shortest - problem.time))
        return {
            "the projection is short against this model's lowest energy scale, so the ground state may not have been "
            f"reached: raise the projection to {shortest:.0f} or more": shortfall
        } | {
            f"{name} differs between the centre of the projection and a quarter of the way, so the ground state may "
            "not have been reached: raise the projection": means[f"contrast_{name}"]
            - means["contrast_weight"] * means[name] / means["weight"]
            for name in CONTRASTED
        }


METHOD: Method = LctAux()
