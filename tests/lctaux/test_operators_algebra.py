"""One-body operators in one configuration, against explicit traces.

An operator of one symmetry class has a single component, whose estimator is exact in every configuration.
"""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brute_force import cut, gaussian, one_body, random_operator, sampled_annihilators
from hypothesis import given, settings
from hypothesis import strategies as st
from passes import Case, pass_from

from jaxqmc.lctaux.dynamics import operators, readout
from jaxqmc.lctaux.operators import equal_time

seeds, shifts = st.integers(0, 2**31), st.sampled_from([-0.24, -0.1, 0.3])
paired, quadratics = jax.jit(operators.paired), jax.jit(equal_time.quadratics)


@pytest.fixture(autouse=True, scope="module")
def strict(quick_compilation):
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


def by_class(seed, parity, U):
    """Random operators of each class. For U > 0, a spin flip is only in the orientation that is measured."""
    matrix, found = random_operator(np.random.default_rng(seed), len(parity)), {}
    for flips, within, real in product((0, 1), repeat=3):
        spins, sites = np.eye(2) != flips, np.equal.outer(parity, parity) == within
        part = (matrix.real if real else 1j * matrix.imag) * spins[:, None, :, None] * sites[:, None]
        if part.any() and not (flips and U > 0 and within == real):
            found[f"o{flips}{within}{real}"] = part
    return found


def many_body(case):
    """The centred operators."""
    up, down = sampled_annihilators(case.problem.model)
    return [
        one_body(x.centred(), [*up, *down]) - x.constant / x.scale * np.eye(len(up[0]))
        for x in case.problem.operators.values()
    ]


@pytest.mark.parametrize("U", [3.0, -3.0])
@settings(max_examples=4)
@given(seed=seeds, shift=shifts)
def test_the_polynomials_give_the_trace_in_a_neighbour(U, seed, shift):
    case = Case(seed, shift, False, U, by_class(seed, [1, 1, -1], U))
    dense, generator, params = case.dense, case.generator, case.params
    sorted_sites = np.r_[params.geometry.position, params.geometry.position + 4]
    matrix, columns = np.zeros((8, 8)), generator.normal(size=(8, 2, 2))
    matrix[np.ix_(sorted_sites, sorted_sites)] = dense.antisymmetric(dense.green(case.vertices(), 0))
    found = np.array([[np.broadcast_to(x, 2) for x in each] for each in quadratics(params.operators, matrix, columns)])
    for slot, c in enumerate(generator.normal(size=2)):
        x, y = columns[..., slot].T
        changed = (matrix - c * (np.outer(x, y) - np.outer(y, x)))[np.ix_(sorted_sites, sorted_sites)]
        density = gaussian((np.eye(6) + changed @ dense.metric) / 2)
        exact = [np.trace(density @ power).real for x in many_body(case) for power in (x, x @ x)]
        np.testing.assert_allclose(found[..., slot] @ c ** np.arange(3), exact, atol=1e-7 * np.abs(exact).max())


@pytest.mark.parametrize(
    ("ground_state", "U"),
    [(False, -3.0), *(pytest.param(*x, marks=pytest.mark.slow) for x in ((False, 3.0), (True, 3.0), (True, -3.0)))],
)
@settings(max_examples=4)
@given(seed=seeds, shift=shifts)
def test_a_pass_gives_the_displaced_trace(ground_state, U, seed, shift):
    case = Case(seed, shift, ground_state, U, by_class(seed, [1, -1] if ground_state else [1, 1, -1], U))
    params, state, place, times = case.params, case.state, case.origin(0), case.params.times
    start, sums, _, _ = pass_from(params, state, place, case.uniform)
    extra = paired(params, times, state, place, start, state.scattering[place.product - 1], times.strata.width / 3)
    vertices, origin = case.vertices(int(place.window), start.vertices), int(place.window) * case.width
    matrices, names = many_body(case), list(case.problem.operators)
    owners = [names.index(name) for name in times.operators.paired.names.each]

    def traces(lag):
        """⟨O(τ) O⟩ and ⟨O(τ)⟩."""
        around, between = cut(case.dense, vertices, origin, lag, case.trial)
        return [[np.trace(around @ x @ between @ y).real for y in (x, np.eye(len(x)))] for x in matrices]

    def assert_close(found, exact):
        np.testing.assert_allclose(found, exact, atol=1e-7 * max(1, np.abs(exact).max()))

    products, means = np.transpose([traces(lag) for lag in case.problem.tau[: readout.measured_times(case.problem)]])
    assert_close(sums.operators.T.at[jnp.array(owners)].add(extra.tau), products)
    assert_close(extra.later, means[owners])
    assert_close(extra.first, means[owners, 0])

    used = slice(times.strata.first[place.reach])
    widths, lags = 2 * np.asarray(times.strata.width[used]), np.asarray(times.strata.lag + times.strata.width / 3)[used]
    integral, mean_integral = np.transpose([traces(lag) for lag in lags]) @ widths
    assert_close((2 * sums.integrals[0, 7:]).at[jnp.array(owners)].add(extra.chi), integral)
    assert_close(extra.length, widths.sum())
    assert_close(extra.linear, (mean_integral + widths.sum() * means[:, 0])[owners])
