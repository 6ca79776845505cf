"""The worm in one configuration, against dense products."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brute_force import Dense, random_model, trial_orbitals
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import jaxqmc
from jaxqmc.lctaux import propagation, sweep
from jaxqmc.lctaux.dynamics import samples, worm
from jaxqmc.lctaux.method import METHOD
from jaxqmc.lctaux.types import Schedule
from jaxqmc.models.problem import Problem

CAPACITY, ROWS = 8, 16
ENSEMBLES = [False, pytest.param(True, marks=pytest.mark.slow)]


@pytest.fixture(autouse=True, scope="module")
def strict(quick_compilation):
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


@jax.jit
def with_and_without(params, state, uniform):
    """A just after the tail with the worm in place, and then the pass and the products once it is taken out."""
    schedule = Schedule(*(column[-2] for column in params.schedules))
    origin = params.times.worm.origin
    state = worm.inserted(params, schedule, sweep.rebuild(params, state))
    behind = worm.past_ends(params, state, jnp.int32(0), state.scattering[origin.product - 1])
    antisymmetric = propagation.green(params, behind, state.scattering[origin.product])
    state = worm.removed(params, schedule, params.times.worm, state)
    numbers = jnp.full(3 * CAPACITY + 2 + len(params.times.strata.lag), 0.5)
    return antisymmetric, samples.from_origin(params, params.times, state, origin, numbers, uniform), state.scattering


class Case:
    """Vertices, as (site, window, share of the window, field), on the worm chain's axis of eight windows."""

    def __init__(self, model, length, ground_state, gamma, vertices):
        times = {"projection": length, "tau_max": length / 4} if ground_state else {"beta": length}
        self.problem, self.width = Problem(model, tau_points=9, **times), length / 8
        chosen = METHOD.settings(self.problem, {"gamma": gamma, "windows": 8, "proposals": 1e-3})
        chosen = replace(chosen, capacity=CAPACITY, block=4, measured_slots=4, max_windows=ROWS, short_chains=False)
        self.params = METHOD.prepare(self.problem, chosen, {})
        self.dense, self.trial = Dense(self.problem, gamma), trial_orbitals(model) if ground_state else None
        self.vertices = [(site, (window + share) * self.width, field) for site, window, share, field in vertices]
        self.origin, self.longest = (3, 5) if ground_state else (0, 4)
        tables = np.zeros((3, ROWS, CAPACITY))
        for site, window, share, field in vertices:
            tables[:, 8 + window, np.count_nonzero(tables[2, 8 + window])] = site, share * self.width, field
        site, time, field = jnp.asarray(tables)
        self.state = sweep.blank(self.params)._replace(
            site=site.astype("int32"), time=time, field=field.astype("int32")
        )

    @classmethod
    def random(cls, seed, ground_state):
        generator = np.random.default_rng(seed)
        model = random_model(generator, (2, 2) if ground_state else (2, 1), 3.0)
        n = model.lattice.n_sites
        vertices = [(generator.integers(n), w, generator.random(), generator.integers(1, 3)) for w in range(8)]
        return cls(model, 1.6, ground_state, -0.3, vertices)

    def run(self, lag, head, tail, uniform=None):
        state = self.state._replace(worm=jnp.array([lag, head, tail], jnp.int32))
        return with_and_without(self.params, state, jnp.full(ROWS, 0.5) if uniform is None else uniform)

    def displaced(self, lag):
        """G(τ, 0) without the worm."""
        start = self.origin * self.width
        return self.dense.product(self.vertices, start, start + lag) @ self.dense.green(
            self.vertices, start, self.trial
        )

    def reflected(self, lag, head, tail):
        """The determinant and G just after the tail, with both ends of the worm in the product."""
        times = 0, self.origin * self.width, (self.origin + lag) * self.width, self.problem.time
        before, between, after = (self.dense.product(self.vertices, *times[k : k + 2]) for k in range(3))
        unit = np.eye(len(before))
        at_head, at_tail = (unit - 2 * np.outer(unit[k], unit[k]) for k in (head, tail))
        right, left = at_tail @ before, after @ at_head @ between
        if not lag:
            right, left = at_head @ right, left @ at_head
        if self.trial is None:
            return np.linalg.det(unit + right @ left), np.linalg.inv(unit + right @ left)
        overlap = self.trial.T @ left @ right @ self.trial
        return np.linalg.det(overlap), unit - right @ self.trial @ np.linalg.solve(overlap, self.trial.T @ left)


@pytest.mark.parametrize("ground_state", ENSEMBLES)
@settings(max_examples=12)
@given(seed=st.integers(0, 2**31), lag=st.integers(0, 4))
def test_the_worm_has_the_weight_of_its_term_and_enters_the_products(ground_state, seed, lag):
    case = Case.random(seed, ground_state)
    squares = case.displaced(lag * case.width) ** 2
    # The chain meets a pair of orbitals in proportion to its square.
    entry = np.random.default_rng(seed).choice(squares.size, p=squares.ravel() / squares.sum())
    head, tail = divmod(int(entry), len(squares))
    weight, green = case.reflected(lag, head, tail)
    assert abs(weight / case.reflected(0, 0, 0)[0]) == pytest.approx(4 * squares[head, tail], rel=1e-6)
    modes, exact = block_diag(*case.params.modes), case.dense.antisymmetric(green)
    np.testing.assert_allclose(modes @ case.run(lag, head, tail)[0] @ modes.T, exact, 0, 1e-7 * np.abs(exact).max())


@pytest.mark.parametrize("ground_state", ENSEMBLES)
@settings(max_examples=12)
@given(seed=st.integers(0, 2**31))
def test_the_pass_takes_the_worm_out_and_splits_what_it_measures(ground_state, seed):
    case = Case.random(seed, ground_state)
    found = case.run(3, 1, 2)[1]
    sizes = [np.sum(case.displaced(lag * case.width) ** 2) for lag in range(case.longest + 1)]
    assert found.weight == pytest.approx(case.params.n_sites / sum(sizes), rel=1e-7)
    measured = np.array([np.sum(case.displaced(lag) ** 2) for lag in case.problem.tau[: len(found.sums.excess)]])
    np.testing.assert_allclose(measured * (1 - found.sums.excess), measured.clip(max=sizes[0]), 1e-7)


def test_a_new_worm_is_drawn_from_the_terms_of_the_weight():
    case, generator, count = Case.random(5, False), np.random.default_rng(0), 3000
    drawn = jax.jit(worm.drawn)
    terms = np.array([case.displaced(lag * case.width) ** 2 for lag in range(case.longest + 1)])
    seen = np.zeros(terms.shape)
    for uniform in generator.random((count, ROWS + 1)):
        seen[tuple(drawn(case.params, case.run(0, 0, 0, uniform[1:])[1].heads, uniform[0]).tolist())] += 1
    expected = count * terms / terms.sum()
    assert np.all(np.abs(seen - expected) <= 4 * np.sqrt(expected) + 1) and expected.max() > 50
    assert np.all(np.abs((seen - expected).sum((1, 2))) < 4 * np.sqrt(expected.sum((1, 2))))


def test_the_pass_keeps_its_digits_where_the_configuration_has_no_weight_without_the_worm():
    """The fields flip a free moment for half the axis. Each vertex then multiplies one mode of G by exp(λ)."""
    model = jaxqmc.Hubbard(jaxqmc.graph([(0, 1), (1, 2)]), U=3.0, t_up=1e-30, t_down=0)
    vertices = [(0, window, (k + 0.5) / 6, 1 if window < 4 else 2) for window in range(8) for k in range(6)]
    case = Case(model, 1.6, False, 3.0, vertices)
    found, growth = case.run(4, 0, 0)[1], 6 * np.arccosh(1.5) * np.arange(5)
    sizes = (4 + 2 * np.cosh(2 * growth)) / 4
    # Halfway, the mode's transmission is 10⁻¹⁰, beside others of 1. That leaves it six digits.
    assert sizes[-1] > 1e19 and found.weight == pytest.approx(3 / sizes.sum(), rel=1e-6, abs=0) and found.drift < 1e-8
    coupled = Case(jaxqmc.Hubbard(model.lattice, U=3.0, t_up=0.01, t_down=0.005), 1.6, False, 3.0, vertices)
    products = coupled.run(4, 0, 0)[2]
    assert np.abs(products.mT @ products - np.eye(products.shape[1])[None]).max() < 1e-11
