"""CT-INT's table, updates and estimators against brute force."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cells import random_cell
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxqmc
from jaxqmc import ctint
from jaxqmc.ctint import estimators, kernels, moves, parameters, propagator, settings, sweep
from jaxqmc.models.problem import Problem

BETA, CAPACITY = 2.0, 12
LATTICE = jaxqmc.square("3x2", "open")
seeds = st.integers(0, 2**31)
propose, update = jax.jit(moves.propose), jax.jit(moves.update)
contraction, with_inverses = jax.jit(propagator.contraction), jax.jit(sweep.with_inverses)


@pytest.fixture(autouse=True, scope="module")
def double_precision(quick_compilation):
    with jax.enable_x64(True):
        yield


def exact_matrices(model, beta, sites, times):
    """(2, k, k) η_p (G(τ_p − τ_q) − δ_pq/2), straight from the definition."""
    lag = np.subtract.outer(times, times)
    matrices = []
    for hopping in model.hopping_matrices():
        energies, orbitals = np.linalg.eigh(hopping)
        levels = np.exp(-(lag % beta)[..., None] * energies - np.logaddexp(0, -beta * energies))
        green = np.einsum("pa,qa,pqa->pq", orbitals[sites], orbitals[sites], levels) * np.where(lag < 0, -1, 1)
        green -= np.equal.outer(sites, sites) * (lag == 0) / 2
        matrices.append(model.lattice.parity[sites, None] * green)
    return np.array(matrices)


def configuration(seed, t_down=None, order=6, lattice=LATTICE, **options):
    rng = np.random.default_rng(seed)
    t_up, random = rng.normal(size=(2, len(lattice.bonds)))
    model = jaxqmc.Hubbard(lattice, 3.0, t_up, random if t_down is None else t_down)
    params = ctint.prepare(model, beta=BETA, capacity=CAPACITY, regulator=(0.03, 0.05), **options).sampler
    state = sweep.init(params)._replace(
        sites=np.asarray(params.interacting)[rng.integers(len(params.interacting), size=CAPACITY, dtype=np.int32)],
        times=rng.random(CAPACITY) * BETA,
        active=np.ones(CAPACITY, bool) if order == CAPACITY else np.arange(CAPACITY) < order,
    )
    shuffle = rng.permutation(CAPACITY)
    return model, params, type(state)(*(x[shuffle] for x in state))


def adapt(model, state, capacity):
    problem = Problem(model, BETA)
    old, new = (settings.initial(problem, {"capacity": x}) for x in (CAPACITY, capacity))
    return state._replace(**settings.adapt(problem, state._asdict(), old, new))


def with_layout(params, **changes):
    return params._replace(layout=dataclasses.replace(params.layout, **changes))


def regulated(model, params, state):
    active = np.asarray(state.active)
    matrices = exact_matrices(model, BETA, np.asarray(state.sites)[active], np.asarray(state.times)[active])
    return matrices + np.multiply.outer(np.asarray(params.regulator), np.eye(active.sum()))


def random_move(seed, kind):
    rng = np.random.default_rng(seed)
    site, (time, neighbour, lag) = rng.integers(6, dtype=np.int32), rng.random(3)
    return moves.Draw(np.int32(kind), site, time * BETA, neighbour, (lag - 0.5) / 2, 0.0, np.uint32(seed))


@pytest.mark.parametrize(
    "lattice",
    [jaxqmc.honeycomb("3x2"), jaxqmc.cubic(2), LATTICE, jaxqmc.lattice("lieb", "3x2", "antiperiodic")],
    ids=str,
)
@pytest.mark.parametrize("beta", [0.1, 10.6, 100.0])
def test_interpolation_error(lattice, beta):
    model = jaxqmc.Hubbard(lattice, 1.0, t_down=-0.15)
    rng = np.random.default_rng(0)
    sites = rng.integers(lattice.n_sites, size=120, dtype=np.int32)
    times = np.concatenate([rng.random(60) * beta, rng.random(50) * min(beta, 1), np.zeros(10)])
    params = ctint.prepare(model, beta=beta).sampler
    found = contraction(params, sites[:, None], times[:, None], sites[None], times[None])
    assert np.abs(found - exact_matrices(model, beta, sites, times)).max() < 1e-8


def test_table_grows_as_the_sites_on_a_periodic_lattice():
    small, large = (ctint.prepare(jaxqmc.Hubbard(jaxqmc.square(n), 4.0), beta=4.0).sampler.table for n in (4, 8))
    assert large.size == 4 * small.size


@pytest.mark.parametrize("kind", range(3), ids=moves.KINDS)
@given(seed=seeds)
def test_update_against_determinant_and_inverse(kind, seed):
    model, params, state = configuration(seed, delta_r=3, delta_tau=BETA)
    proposal = propose(params, state, random_move(seed, kind))
    chain = with_inverses(params, state)
    (new, inverses), ratio = update(params, chain, np.int32(kind), proposal, 0.0)
    before, after = regulated(model, params, state), regulated(model, params, new)
    assert after.shape[1] - before.shape[1] == (2, -2, 0)[kind]
    expected = np.prod(np.linalg.det(after) / np.linalg.det(before))
    assert expected > 0
    assert ratio / proposal.factor == pytest.approx(expected, rel=1e-5)
    inverse = np.zeros((2, CAPACITY, CAPACITY))
    inverse[np.ix_([0, 1], *[np.flatnonzero(new.active)] * 2)] = np.linalg.inv(after)
    np.testing.assert_allclose(inverses, inverse, atol=1e-5)
    rejected, _ = update(params, chain, np.int32(kind), proposal, float(ratio) * 1.001)
    np.testing.assert_equal(*jax.tree.map(np.asarray, (rejected, chain)))


@given(seed=seeds)
def test_removal_is_the_reverse_of_insertion(seed):
    _, params, state = configuration(seed, delta_tau=0.5)
    forward = propose(params, state, random_move(seed, moves.INSERT))
    larger = forward.vertices
    attempts = (propose(params, larger, random_move(n, moves.REMOVE)) for n in range(1000))
    backward = next(p for p in attempts if np.array_equal(p.slots, forward.slots))
    assert forward.factor * backward.factor == pytest.approx(1)


@given(seed=seeds)
def test_weights_on_random_cells_are_positive_and_carry_each_sites_interaction(seed):
    lattice = jaxqmc.lattice(random_cell(seed, 3, 1), 2, "antiperiodic")
    model, params, state = configuration(seed, lattice=lattice, delta_r=2, delta_tau=BETA)
    assert np.all(np.linalg.det(regulated(model, params, state)) > 0)
    plain, factors = with_layout(params, uniform=True), np.asarray(params.strength)
    for kind in range(3):
        random = random_move(seed, kind)._replace(site=state.sites[0])
        proposal = propose(params, state, random)
        before, after = (factors[np.asarray(x.sites)[np.asarray(x.active)]].prod() for x in (state, proposal.vertices))
        assert after > 0
        assert proposal.factor == pytest.approx(propose(plain, state, random).factor * after / before)


@pytest.mark.parametrize("weak", [0, 1e-6])
def test_moves_step_over_sites_that_hardly_interact(weak):
    distance = parameters.distances(jaxqmc.chain(7, "open").bonds, np.array([1, weak, weak, 1, weak, 0.5, 1]))
    assert distance[0, [3, 6]].tolist() == [1, 2]
    assert distance[3, 5] == 1
    assert np.isfinite(distance[0, 1]) == (weak > 0)
    np.testing.assert_array_equal(distance, distance.T)


def test_pairs_of_slots_are_picked_uniformly():
    def pair(seed):
        first, _ = kernels.pick(jnp.ones(16, bool), seed, jnp.ones(16, bool))
        return first * 16 + kernels.pick(jnp.arange(16) != first, seed, jnp.ones(16, bool))[0]

    drawn = jax.jit(jax.vmap(pair))(np.random.default_rng(0).integers(2**32, size=10**6, dtype=np.uint32))
    counts = np.bincount(drawn, minlength=256).reshape(16, 16)
    assert not counts.diagonal().any()
    assert stats.chisquare(counts[~np.eye(16, dtype=bool)]).pvalue > 1e-3


def test_insertion_into_full_slots_is_an_overflow():
    _, params, state = configuration(0, order=CAPACITY)
    proposals = [propose(params, state, random_move(0, kind)) for kind in range(3)]
    assert [bool(p.overflow) for p in proposals] == [True, False, False]
    assert proposals[0].factor == 0


def test_refresh_reports_and_removes_an_error():
    _, params, state = configuration(1)
    chain = with_inverses(params, state)
    up, down = chain.inverses
    refreshed, drift = jax.jit(sweep.refresh)(params, chain._replace(inverses=(up * (1 + 1e-6), down)))
    assert drift == pytest.approx(1e-6, rel=1e-3)
    np.testing.assert_allclose(refreshed.inverses[0], up, atol=1e-9)


@pytest.mark.parametrize("capacity", [8, 20])
def test_adapt_keeps_the_vertices(capacity):
    model, _, state = configuration(2)
    new = adapt(model, state, capacity)
    np.testing.assert_array_equal(np.asarray(new.times)[np.asarray(new.active)], state.times[state.active])
    assert [x.shape for x in new] == [(capacity,)] * 3


@jax.jit
def weighted_insertion(params, state, time):
    physical = estimators.unregulated(params, sweep.with_inverses(params, state))
    columns = estimators.columns_at(params, state, time)
    return physical.weights.prod() * estimators.even_terms(params, physical.inverse, columns)["szsz"]


@pytest.mark.parametrize("t_down", [0.5, 0.0])
def test_insertion_estimator_also_where_the_weight_vanishes(t_down):
    model, params, state = configuration(3, t_down)
    sites = state.sites.copy()
    sites[state.active] = [0, 0, 1, 1, 1, 4]
    state = adapt(model, state._replace(sites=sites), CAPACITY)
    sites, times = np.asarray(state.sites)[:6], np.asarray(state.times)[:6]
    plain = np.linalg.det(exact_matrices(model, BETA, sites, times))
    assert (abs(plain[1]) < 1e-20) == (t_down == 0)
    larger = np.linalg.det(exact_matrices(model, BETA, np.r_[sites, 1, 4], np.r_[times, 0.7, 0.7]))
    expected = -(larger @ plain[::-1]) / 4 / np.linalg.det(regulated(model, params, state)).prod()
    assert abs(expected) > 1e-4
    assert weighted_insertion(params, state, np.array([0.7]))[1, 4] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_vmapped_step_lowers_for_accelerators(platform):
    model = jaxqmc.Hubbard(jaxqmc.honeycomb(2), -2.0, t_down=0.5)
    with jax.numpy_rank_promotion("raise"):
        params = ctint.prepare(model, beta=2.0, dtype="float32")
        chains = jax.jit(jax.vmap(lambda key: ctint.step(params, key, ctint.init(params))))
        text = jax.export.export(chains, platforms=[platform])(jax.random.split(jax.random.key(0), 2)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line and "f64" not in line for line in products)
    assert "callback" not in text
