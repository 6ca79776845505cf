"""The pass over one configuration, against explicit traces and integrals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from passes import Case, arrays, pass_from

from jaxqmc.dynamics import matsubara
from jaxqmc.lctaux.dynamics import readout, samples

seeds, shifts = st.integers(0, 2**31), st.sampled_from([-0.24, -0.1, 0.3])
from_origin = jax.jit(samples.from_origin)


@pytest.fixture(autouse=True, scope="module")
def strict(quick_compilation):
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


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
    local = np.einsum("tii->t", a * a + b * b + c * c + d * d)
    assert sums.integrals[0, 6] == pytest.approx(local @ np.asarray(strata.width)[used], rel=1e-7)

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
