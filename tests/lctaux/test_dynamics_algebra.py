"""The pass over one configuration, against explicit traces and integrals."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brute_force import Dense, displaced, random_model, trial_orbitals
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxqmc.dynamics import matsubara
from jaxqmc.lctaux import neighbours, propagation, proposals, sweep
from jaxqmc.lctaux.dynamics import carry, origin, readout, samples
from jaxqmc.lctaux.dynamics.types import Origins
from jaxqmc.lctaux.method import METHOD
from jaxqmc.lctaux.types import Slots
from jaxqmc.models.problem import Problem

CAPACITY = 16
seeds, shifts = st.integers(0, 2**31), st.sampled_from([-0.24, -0.1, 0.3])
rebuild, from_origin, arrays = jax.jit(sweep.rebuild), jax.jit(samples.from_origin), jax.jit(samples._arrays)


@pytest.fixture(autouse=True, scope="module")
def strict(quick_compilation):
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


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

    def __init__(self, seed, shift, ground_state, U):
        self.generator = generator = np.random.default_rng(seed)
        model = random_model(generator, (1, 1) if ground_state else (2, 1), U)
        times = {"projection": 1.6, "tau_max": 0.7} if ground_state else {"beta": 1.6}
        self.problem = problem = Problem(model, tau_points=6, **times)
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


@pytest.mark.parametrize(("ground_state", "U"), [(False, 3.0), pytest.param(True, -3.0, marks=pytest.mark.slow)])
@settings(max_examples=12)
@example(seed=1774, shift=-0.1)  # At finite temperature its weight nearly vanishes.
@given(seed=seeds, shift=shifts)
def test_the_drawn_configuration_has_the_correlations_of_its_trace(ground_state, U, seed, shift):
    case = Case(seed, shift, ground_state, U)
    place = case.origin(0)
    start, sums, drift, _ = pass_from(case.params, case.state, place, case.uniform)
    case.assert_arrays(sums, case.vertices(int(place.window), start.vertices), int(place.window))
    assert drift < 1e-9


@settings(max_examples=6)
@given(seeds, shifts)
def test_the_integrals_over_time(seed, shift):
    """G(iω) is integrated exactly, and the products at the chosen lag of each stratum."""
    case = Case(seed, shift, False, 3.0)
    start, sums, _, _ = pass_from(case.params, case.state, case.origin(0), case.uniform)
    vertices, dense, parity = case.vertices(0, start.vertices), case.dense, case.problem.model.lattice.parity
    first = dense.green(vertices, 0)

    def green(lags):
        return np.array([dense.product(vertices, 0, lag) @ first for lag in lags]).reshape(-1, 2, 3, 2, 3)

    strata = case.params.times.strata
    assert np.isclose(strata.width.sum(), 0.8) and strata.first[-1] > 2
    used = np.asarray(strata.width) > 0
    (a, b), (c, d) = green(np.asarray(strata.lag + strata.width / 3)[used]).transpose(1, 3, 0, 2, 4)
    products = np.sum([a * a + d * d, b * b + c * c, a * d, b * c], axis=(2, 3))
    np.testing.assert_allclose(sums.integrals[0, :4], products @ np.asarray(strata.width)[used], 1e-7, 1e-9)

    edges = np.array([0, *sorted(time for _, time, _ in vertices if time < 0.8), 0.8])
    nodes, weights = np.polynomial.legendre.leggauss(24)
    lags, weights = edges[:-1, None] + np.outer(np.diff(edges), nodes + 1) / 2, np.outer(np.diff(edges), weights) / 2
    omega = matsubara.frequencies(1.6)
    half = np.einsum("ft,tsisj->sfij", np.exp(1j * np.outer(omega, lags)) * weights.ravel(), green(lags.ravel()))
    whole = np.outer(parity, parity) * half.conj() - half
    found = readout._green(case.problem, np.asarray(arrays(case.params, case.params.times, sums)[readout.SCATTERING]))
    np.testing.assert_allclose(found, (whole + whole.swapaxes(-1, -2)) / 2, 1e-6, 1e-7)


def test_the_drawn_weight_stands_for_all_neighbours():
    case = Case(3, -0.24, False, 3.0)
    drawn = [
        pass_from(case.params, case.state, case.origin(0), case.uniform.at[0].set((k + 0.5) / 400)) for k in range(400)
    ]
    assert len({np.asarray(start.vertices.field).tobytes() + bytes(start.vertices.time) for start, *_ in drawn}) > 4
    assert np.mean([start.weight for start, *_ in drawn]) == pytest.approx(float(drawn[0][3]), rel=0.01)


@pytest.mark.slow
@settings(max_examples=6)
@given(seeds, shifts)
def test_a_later_origin(seed, shift):
    case = Case(seed, shift, False, -3.0)
    place, strata = case.origin(1), len(case.params.times.strata.lag)
    # The last choice is the sample itself.
    uniform = jnp.concatenate([case.uniform.at[0].set(1 - 1e-12), jnp.full(strata, 0.5)])
    sums = from_origin(case.params, case.params.times, case.state, place, uniform, uniform[:8]).sums
    assert place.window == 1
    case.assert_arrays(sums, case.vertices(), 1)
