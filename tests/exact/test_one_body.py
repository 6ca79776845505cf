"""The exact solver's operators and currents, against the reference values and a dense diagonalisation."""

import numpy as np
import pytest
import reference
from brute_force import annihilators, one_body, random_model, random_operator
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from scipy.linalg import block_diag

import jaxqmc
from jaxqmc import operators
from jaxqmc.models.hubbard import one_body_matrices, replaced

seeds = st.integers(0, 2**31)


def solved(model, **options):
    result = jaxqmc.simulate(model, method="exact", **options)
    return {name: result[name].mean for name in result}


def dense(model, matrix, beta, tau):
    """⟨O⟩, ⟨O(τ) O⟩ and χ in the whole Fock space. Without a `beta` they are those of the half-filled ground state."""
    n, c = model.lattice.n_sites, annihilators(2 * model.lattice.n_sites)
    numbers = np.array([np.diag(x.T @ x) for x in c]).reshape(2, n, -1)
    interaction = model.site_interactions() @ np.prod(numbers - 0.5, axis=0)
    # Levels of different sectors are kept apart, so that each eigenstate has its particle numbers.
    sector = np.array([2 * n, 1]) @ numbers.sum(axis=1)
    hamiltonian = one_body(block_diag(*one_body_matrices(model)), c) + np.diag(interaction + 100 * sector)
    levels, states = np.linalg.eigh(hamiltonian)
    levels, elements = levels - 100 * np.sort(sector), states.T @ one_body(matrix, c) @ states
    if beta:
        weights = special.softmax(-beta * levels)
    else:
        weights = np.eye(len(levels))[np.where(np.sort(sector) == (2 * n + 1) * n / 2, levels, np.inf).argmin()]
    mean, gaps = (weights @ elements.diagonal()).real, levels[None] - levels[:, None]
    terms = weights[:, None] * np.abs(elements - mean * np.eye(len(levels))) ** 2
    kernel = beta * special.exprel(-beta * gaps) if beta else 2 / np.where(np.abs(gaps) > 1e-9, gaps, np.inf)
    return mean, np.array([mean**2 + np.sum(terms * np.exp(-x * gaps)) for x in tau]), np.sum(terms * kernel)


def assert_dense(model, matrix, **ensemble):
    result = jaxqmc.simulate(model, method="exact", dynamics=True, tau_points=5, operators={"o": matrix}, **ensemble)
    mean, correlation, chi = dense(model, matrix, result.problem.beta, result.problem.tau)
    for name, value in {"o": mean, "o_squared": correlation[0], "o_tau": correlation, "chi_o": chi}.items():
        np.testing.assert_allclose(result[name].mean, value, 1e-8, 1e-10, err_msg=name)


@pytest.mark.parametrize("case", reference.CURRENTS, ids=reference.label)
def test_the_reference_currents(case):
    problem = reference.problem_of(case)
    found = solved(problem.model, beta=problem.beta, currents=True, tau_points=len(case["tau"]))
    for name, value in (case["values"] | case["arrays"]).items():
        np.testing.assert_allclose(found[name], value, 0, 1e-7, err_msg=name)


@settings(max_examples=6)
@given(seeds, st.sampled_from([(2, 1), (2, 2)]), st.floats(-6, 6), st.sampled_from([0.3, 8.0]))
def test_any_operator_at_finite_temperature(seed, sizes, U, beta):
    generator = np.random.default_rng(seed)
    assert_dense(random_model(generator, sizes, U), random_operator(generator, sum(sizes)), beta=beta)


@pytest.mark.parametrize("U", [3.0, -3.0])
def test_any_operator_in_a_ground_state(U):
    model = jaxqmc.Hubbard(jaxqmc.chain(4, "open"), U, t_down=0.5)
    assert_dense(model, random_operator(np.random.default_rng(1), 4), projection=20)


@settings(max_examples=4)
@given(seeds)
def test_any_operator_away_from_half_filling(seed):
    generator = np.random.default_rng(seed)
    model = replaced(random_model(generator, (2, 1), 4.0), mu=-1.0, field=0.4, potential=generator.normal(size=3))
    matrix = random_operator(generator, 3)
    found, (mean, correlation, _) = solved(model, beta=1.5, operators={"o": matrix}), dense(model, matrix, 1.5, [0])
    assert (found["o"], found["o_squared"]) == pytest.approx((mean, correlation[0]), rel=1e-9)


@pytest.mark.parametrize("ensemble", [{"beta": 3.0}, {"projection": 40.0}], ids=str)
@pytest.mark.parametrize("U", [4.0, -3.0])
def test_an_operator_that_equals_a_built_in_one(U, ensemble):
    model = jaxqmc.Hubbard(jaxqmc.chain(6), U, t_down=0.5)
    given = {axis: operators.spin_wave(model.lattice, np.pi, axis=axis) for axis in "xyz"}
    given |= {"n": operators.density_wave(model.lattice, staggered=True), "site": given["z"] * np.eye(6)[0]}
    found = solved(model, dynamics=True, operators=given, **ensemble)
    for own, channel in {"x": "af_x", "y": "af_x", "z": "af_z", "n": "cdw"}.items():
        for name, other in (("{}_squared", "s_{}"), ("{}_tau", "s_{}_tau"), ("chi_{}", "chi_{}")):
            np.testing.assert_allclose(found[name.format(own)] / 6, found[other.format(channel)], 1e-7, 1e-10)
    assert found["chi_site"] == pytest.approx(found["chi_local_z"], rel=1e-7)


@pytest.mark.parametrize("ensemble", [{"beta": 2.0}, {"projection": 40.0}], ids=str)
def test_gauge_invariance_and_the_stiffness(ensemble):
    """A static longitudinal vector potential does nothing. The stiffness is what a transverse one does."""
    model = jaxqmc.Hubbard(jaxqmc.lattice("honeycomb", "2x1", "periodic"), -3.0, t_down=0.6)
    ring = jaxqmc.Hubbard(jaxqmc.chain(6), 4.0, t_down=0.5)
    waves = {"c": operators.current(ring, np.pi / 3), "s": operators.current(ring, np.pi / 3, -np.pi / 2)}
    found = solved(ring, currents=True, operators=waves, **ensemble)
    assert (found["chi_c"] + found["chi_s"]) / 6 == pytest.approx(-found["kinetic_x"], rel=1e-7)
    assert "stiffness" not in found

    q = model.lattice.reciprocal[1]
    waves = {"c": operators.current(model, q), "s": operators.current(model, q, -np.pi / 2)}
    found = solved(model, currents=True, operators=waves, **ensemble)
    assert 4 * found["stiffness"] == pytest.approx(-found["kinetic_x"] - (found["chi_c"] + found["chi_s"]) / 4)


def test_a_susceptibility_that_is_infinite_is_withheld():
    """The free ring of 4 has degenerate ground states, which carry currents."""
    model = jaxqmc.Hubbard(jaxqmc.chain(4), 0.0)
    given = {"j": operators.current(model), "n": operators.density_wave(model.lattice)}
    result = jaxqmc.simulate(model, projection=20, method="exact", currents=True, operators=given)
    assert "infinite" in result.withheld["chi_j"] and "infinite" in result.withheld["chi_current"]
    assert "two or more dimensions" in result.withheld["stiffness"]
    assert (result["n"].mean, result["n_squared"].mean, result["chi_n"].mean) == pytest.approx((4, 16, 0))


def test_the_local_susceptibility_needs_no_grid():
    """An isolated site has S^z = ±½ with the probability 1/(1 + exp(−βU/2)), at all times."""
    model = jaxqmc.Hubbard(jaxqmc.chain(2), 0.1, t_up=0, t_down=0)
    assert solved(model, beta=40, dynamics=True, tau_points=2)["chi_local_z"] == pytest.approx(10 * special.expit(2))
