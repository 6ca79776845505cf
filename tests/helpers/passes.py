"""One random configuration on a small graph, ready for a pass of LCT-AUX's dynamics."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from brute_force import Dense, displaced, random_model, trial_orbitals

from jaxqmc.lctaux import neighbours, propagation, proposals, sweep
from jaxqmc.lctaux.dynamics import carry, origin, readout, samples
from jaxqmc.lctaux.dynamics.types import Origins
from jaxqmc.lctaux.method import METHOD
from jaxqmc.lctaux.types import Slots
from jaxqmc.models.problem import Problem
from jaxqmc.runs.own_observables import with_operators

CAPACITY = 16
rebuild, arrays = jax.jit(sweep.rebuild), jax.jit(samples._arrays)


@jax.jit
def pass_from(params, state, place, uniform):
    """What `from_origin` does at an origin where the walk rests, with the drawn configuration in view."""
    own = Slots(*(x[place.window] for x in state[:3]))
    proposal = proposals.propose(params, uniform[1:], own, jnp.bool_(True))
    behind, ahead = state.scattering[place.product - 1], state.scattering[place.product]
    start = origin.start(params, uniform[0], behind, ahead, proposal, jnp.bool_(False))
    sums, _, drift = carry.carry(params, params.times, state, place, start, params.times.strata.width / 3, uniform[:8])
    near = neighbours.neighbours(params, propagation.green(params, behind, ahead), proposal)
    return start, sums, drift, near.stay + near.moments[0].sum()


class Case:
    """A random configuration on a random graph. Three windows leave β/2 inside one."""

    def __init__(self, seed, shift, ground_state, U, operators=None):
        self.generator = generator = np.random.default_rng(seed)
        model = random_model(generator, (1, 1) if ground_state else (2, 1), U)
        times = {"projection": 1.6, "tau_max": 0.7} if ground_state else {"beta": 1.6}
        self.problem = problem = with_operators(Problem(model, tau_points=6, **times), operators or {}, {})
        windows, gamma = 8 if ground_state else 3, shift * abs(U)
        self.width, n = 1.6 / windows, model.lattice.n_sites
        chosen = METHOD.settings(problem, {"gamma": gamma, "windows": windows, "proposals": 2 / (n * self.width)})
        chosen = replace(chosen, capacity=CAPACITY, block=4, measured_slots=8, max_windows=8)
        chosen = replace(chosen, short_chains=False, worm=False)
        self.params = params = METHOD.prepare(problem, chosen, {})
        self.dense, self.trial = Dense(problem, gamma), trial_orbitals(model) if ground_state else None
        counts = generator.integers(2 if ground_state else 7, size=(8, 1)) * (np.arange(8) < windows)[:, None]
        shape = 8, CAPACITY
        self.tables = Slots(
            generator.integers(n, size=shape, dtype=np.int32),
            generator.random(shape) * self.width,
            generator.integers(1, 3, shape, dtype=np.int32) * (np.arange(CAPACITY) < counts),
        )
        self.state = rebuild(params, sweep.blank(params)._replace(**jax.device_put(self.tables._asdict())))
        self.uniform = jnp.asarray(generator.random(3 * CAPACITY + 2))

    def origin(self, index):
        return Origins(*(column[index] for column in self.params.times.origins))

    def vertices(self, window=None, replaced=None):
        rows = [replaced if w == window else Slots(*(x[w] for x in self.tables)) for w in range(8)]
        return [
            (int(site), w * self.width + float(time), int(field))
            for w, row in enumerate(rows)
            for site, time, field in zip(*map(np.asarray, row), strict=True)
            if field
        ]

    def assert_arrays(self, sums, vertices, window):
        found = arrays(self.params, self.params.times, sums)
        for index, lag in enumerate(self.problem.tau[: readout.measured_times(self.problem)]):
            for name, exact in displaced(self.dense, vertices, window * self.width, lag, self.trial).items():
                # The trace's rounding error is a share of its largest entries, which grow where the weight is small.
                tolerance = 1e-8 * max(1, np.abs(exact).max())
                np.testing.assert_allclose(found[name][index], exact, 0, tolerance, err_msg=name)
