"""The weights, the moves and the estimators of CT-INT with a sign, against traces over the many-body states."""

import dataclasses
import itertools
import math
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import jaxqmc
from jaxqmc.ctint.signed import measurement, moves, parameters, settings, sweep
from jaxqmc.ctint.signed.types import State
from jaxqmc.models.hubbard import one_body_matrices
from jaxqmc.models.problem import Problem

BETA, CAPACITY, BLOCK, N = 3.0, 16, 4, 3
TRIANGLE = jaxqmc.graph([(0, 1), (1, 2), (2, 0)])
ANNIHILATORS = [
    reduce(np.kron, [np.diag([1, -1])] * i + [np.eye(2, k=1)] + [np.eye(2)] * (N - 1 - i)) for i in range(N)
]
seeds = st.integers(0, 2**31)
with_inverses, move, draw = jax.jit(sweep.with_inverses), jax.jit(moves.move), jax.jit(moves.draw)
choose_points = jax.jit(measurement.choose_points)


@pytest.fixture(autouse=True, scope="module")
def double_precision(quick_compilation):
    with jax.enable_x64(True):
        yield


def configuration(seed, order=7):
    """A frustrated model with all kinds of term, and random vertices in random slots."""
    random = np.random.default_rng(seed)
    terms = {"mu": random.normal(), "field": random.normal(), "potential": random.normal(size=(2, N)) / 2}
    model = jaxqmc.Hubbard(TRIANGLE, random.choice([-3.0, 3.0]), *random.uniform(-2, 2, (2, 3)), **terms)
    problem = Problem(model, BETA)
    chosen = dataclasses.replace(settings.initial(problem, {}), capacity=CAPACITY, block=BLOCK)
    fields = random.permutation(np.pad(random.choice([-1, 1], order), (0, CAPACITY - order)))
    sites, times = random.integers(N, size=CAPACITY), random.uniform(0, BETA, CAPACITY)
    state = State(jnp.int32(sites), jnp.asarray(times), jnp.int32(fields), jnp.bool_(False))
    return problem, parameters.build(problem, chosen), state


def products(problem, state, origin=0.0):
    """For each spin, the time-ordered product of the vertices on the many-body states, starting at `origin`."""
    d, U = settings.shift(problem), problem.model.U
    vertices = sorted(
        ((time - origin) % BETA, site, s) for site, time, s in zip(*map(np.array, state[:3]), strict=True)
    )
    for matrix, sign in zip(one_body_matrices(problem.model), (1, -np.sign(U)), strict=True):
        free = np.einsum("ij,iba,jbc->ac", matrix, ANNIHILATORS, ANNIHILATORS)
        product, last = np.eye(2**N), 0.0
        for time, site, s in vertices:
            vertex = np.eye(2**N) + sign * s / d * (np.eye(2**N) / 2 - ANNIHILATORS[site].T @ ANNIHILATORS[site])
            product, last = vertex @ linalg.expm((last - time) * free) @ product, time
        yield linalg.expm((last - BETA) * free) @ product


def weight(problem, state):
    rate = abs(problem.model.U) * settings.shift(problem) ** 2 / 2
    return rate ** np.count_nonzero(state.fields) * math.prod(map(np.trace, products(problem, state)))


def greens(problem, state, time):
    """⟨c_i c†_j⟩ − δ_ij/2 at this time."""
    each = [
        np.einsum("ab,ibc,jac->ij", x, ANNIHILATORS, ANNIHILATORS) / x.trace() for x in products(problem, state, time)
    ]
    return np.array(each) - np.eye(N) / 2


def changed(state, slots, **values):
    return state._replace(**{name: getattr(state, name).at[jnp.array(slots)].set(x) for name, x in values.items()})


def test_the_sign_is_that_of_the_trace():
    """Fields that lead one particle around the triangle give negative weights."""
    cases = []
    for problem, params, state in (configuration(seed, order=CAPACITY - seed % 2) for seed in range(40)):
        along = jnp.where(state.sites == (N * state.times / BETA).astype(int), -1, 1)
        cases.append((problem, params, state._replace(fields=jnp.int32(along * abs(state.fields)))))
    signs = [float(with_inverses(params, state).sign) for _, params, state in cases]
    assert signs == [np.sign(weight(problem, state)) for problem, _, state in cases] and signs.count(-1) > 2


@given(seeds)
def test_moves_keep_the_inverse_and_the_sign(seed):
    _, params, state = configuration(seed)
    chain, random = with_inverses(params, state), draw(params, jax.random.key(seed))
    for index in range(N):
        chain, _ = move(params, chain, jax.tree.map(lambda x, index=index: x[index], random))
    fresh = with_inverses(params, chain.vertices)
    np.testing.assert_allclose(chain.inverses, fresh.inverses, atol=1e-8 * max(1, np.abs(fresh.inverses).max()))
    assert chain.sign == fresh.sign


@given(seeds)
def test_each_point_has_the_greens_function_and_the_weight_of_its_configuration(seed):
    problem, params, state = configuration(seed)
    points = choose_points(params, jax.random.key(seed), with_inverses(params, state))
    slot, point = int(points.slots[0]), params.layout.times
    without, time = changed(state, [slot], fields=0), float(state.times[slot])
    np.testing.assert_allclose(points.greens[:, point], greens(problem, without, time), rtol=1e-5, atol=1e-5)
    with_one = (changed(without, [slot], sites=site, fields=s) for site in range(N) for s in (1, -1))
    own, constant = weight(problem, without), 3 * float(params.rates.sum()) + 1 / BETA
    total = constant * abs(own) + sum(abs(weight(problem, x)) for x in with_one)
    assert float(points.weights[point]) == pytest.approx(7 / BETA / params.layout.times * own / total, rel=1e-4)


@pytest.mark.parametrize("seed", [1, 2])
def test_the_heat_bath_and_the_turn_keep_the_distribution_of_a_block(seed):
    """Fields that are drawn from their exact weights have those weights again after either step."""
    problem, params, state = configuration(seed, order=3)
    slots = np.flatnonzero(np.array(state.fields) == 0)[:BLOCK]
    state = changed(state, slots, sites=0)
    choices = np.array(list(itertools.product((-1, 0, 1), repeat=BLOCK)), np.int32)
    orders = np.abs(choices).sum(axis=1)
    exact = np.abs([weight(problem, changed(state, slots, fields=x)) for x in choices])
    exact *= [BETA**k * math.factorial(BLOCK - k) for k in orders]
    exact /= exact.sum()
    times, inverses = state.times[slots], with_inverses(params, state).inverses
    rows = moves.green(params, state.sites[slots][:, None], times[:, None], state.sites[None], state.times[None])
    columns = moves.green(params, state.sites[:, None], state.times[:, None], state.sites[slots][None], times[None])
    between, rate = rows[..., slots] - rows @ inverses @ columns, params.rates[0] * BETA

    def steps(key, fields):
        random = jax.tree.map(lambda x: x[0], moves.draw(params, key))
        change = params.strengths[:, None, None] * fields[None, :, None]
        present = between @ jnp.linalg.inv(jnp.eye(BLOCK) + change * between)
        turned, increments = moves.turn(params, present, fields, fields, rate, jnp.ones(()), random)
        return moves.heat_bath(params, present, fields, rate, random.heat), turned, increments

    count = 20_000
    start = choices[np.random.default_rng(seed).choice(len(choices), count, p=exact)]
    *ends, increments = jax.jit(jax.vmap(steps))(jax.random.split(jax.random.key(seed), count), start)
    common = count * exact > 10
    for end in map(np.array, ends):
        seen = np.bincount((end + 1) @ 3 ** np.arange(BLOCK)[::-1], minlength=len(choices))
        grouped = ([*x[common], x[~common].sum() + 1] for x in (seen, count * exact))
        assert stats.chisquare(*grouped).pvalue > 1e-3 and (end != start).any(axis=1).mean() > 0.3
    assert np.all(np.abs(increments.mean(axis=0)) < 4 * increments.std(axis=0) / count**0.5)


def test_a_block_without_room_changes_nothing_and_says_so():
    _, params, state = configuration(0, order=CAPACITY)
    state = state._replace(sites=jnp.ones_like(state.sites))
    random = jax.tree.map(lambda x: x[0], draw(params, jax.random.key(0)))
    for site, overflow in ((0, True), (1, False)):
        chain, outcome = move(
            params, with_inverses(params, state), random._replace(site=jnp.int32(site), share=jnp.ones(()))
        )
        assert outcome.overflow == overflow
        np.testing.assert_equal(*([np.array(x) for x in each] for each in (chain.vertices, state)))
