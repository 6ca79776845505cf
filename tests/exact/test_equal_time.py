"""The exact solver against reference values and against dense matrices in the whole Fock space."""

from functools import partial, reduce

import numpy as np
import pytest
from cells import random_cell
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import CASES, label, problem_of
from scipy import sparse

import jaxqmc
from jaxqmc.dynamics import matsubara
from jaxqmc.exact import ground, solve
from jaxqmc.models.pairs import pairs_of
from jaxqmc.models.problem import Problem


def slow_if_large(case):
    large = problem_of(case).model.lattice.n_sites >= (8 if case["beta"] else 12)
    return pytest.param(case, id=label(case), marks=[pytest.mark.slow] if large else [])


@pytest.mark.parametrize("case", [slow_if_large(case) for case in CASES])
def test_reference_values(case):
    expected = {name: value for name, value in case["values"].items() if name != "chi_af_z"}
    values = solve(problem_of(case))
    assert {name: values[name] for name in expected} == pytest.approx(expected, abs=1e-8, rel=0)


def brute_force(problem):
    """Jordan-Wigner matrices, with no use of any symmetry."""
    model, n = problem.model, problem.model.lattice.n_sites
    factors = [sparse.csr_array(m) for m in (np.diag([1.0, -1.0]), np.eye(2, k=1), np.eye(2))]
    modes = [
        reduce(partial(sparse.kron, format="csr"), [factors[np.sign(k - mode) + 1] for k in range(2 * n)])
        for mode in range(2 * n)
    ]
    c = [modes[0::2], modes[1::2]]
    number = np.array([[(op.T @ op).diagonal() for op in spin] for spin in c])
    kinetic = [
        sum(hopping[i, j] * ops[i].T @ ops[j] for i in range(n) for j in range(n))
        for hopping, ops in zip(model.hopping_matrices(), c, strict=True)
    ]
    h = kinetic[0] + kinetic[1] + sparse.diags_array(model.U * model.lattice.interaction @ (number - 0.5).prod(axis=0))
    keep = np.flatnonzero((number.sum(axis=1) == n // 2).all(axis=0) | (not problem.ground_state))
    energies, vectors = np.linalg.eigh(h[keep][:, keep].toarray())
    states = np.zeros((4**n, len(keep)))
    states[keep] = vectors
    excitation = energies - energies[0]
    w = 1.0 * (excitation < 1e-11) if problem.ground_state else np.exp(-problem.beta * excitation)
    z = w.sum()
    w /= z

    def mean(operator):
        return np.sum(states[:, w > 0] * (operator @ states[:, w > 0]), axis=0) @ w[w > 0]

    probability = states**2 @ w
    sz = (number[0] - number[1]) / 2
    sx = [(up.T @ down + down.T @ up) / 2 for up, down in zip(*c, strict=True)]
    staggered = np.rint(2 * model.lattice.parity @ sz).astype(int)
    charge, doublon = number.sum(axis=0) - 1, [down @ up for up, down in zip(*c, strict=True)]
    pairs = pairs_of(model.lattice)
    values = {
        "m4_cdw": probability @ (model.lattice.parity @ charge / n) ** 4,
        "density_correlation": pairs.average((charge * probability) @ charge.T),
        "pair_correlation": pairs.average(np.array([[mean(a.T @ b + a @ b.T) for b in doublon] for a in doublon])),
        "energy": w @ energies / n,
        "double_occupancy": number.prod(axis=0).mean(axis=0) @ probability,
        "m4": probability @ (staggered / (2 * n)) ** 4,
        "szsz": pairs.average((sz * probability) @ sz.T),
        "sxsx": pairs.average(np.array([[mean(a @ b) for b in sx] for a in sx])),
        "magnetisation_distribution": np.bincount(staggered + n, probability),
    }
    for spin, ops, t in zip(("up", "down"), c, kinetic, strict=True):
        values[f"kinetic_{spin}"] = mean(t) / n
        values[f"green_{spin}"] = pairs.average(pairs.sign * [[mean(a @ b.T) for b in ops] for a in ops])
        if problem.beta:
            elements = np.array([states.T @ (op @ states) for op in ops]).reshape(n, -1)
            allowed = np.abs(elements).max(axis=0) > 1e-13
            gaps, weights = np.subtract.outer(energies, energies).ravel(), np.add.outer(w, w).ravel()
            elements, gaps, weights = elements[:, allowed], gaps[allowed], weights[allowed]
            omega = matsubara.frequencies(problem.beta)
            green = np.array([(elements * (weights / (1j * x + gaps))) @ elements.T for x in omega])
            green = matsubara.reduce(model, green)
            values[f"matsubara_green_{spin}_real"] = green.real
            values[f"matsubara_green_{spin}_imag"] = green.imag
    if problem.beta:
        values["free_energy"] = (energies[0] - np.log(z) / problem.beta) / n
        values["entropy"] = problem.beta * (values["energy"] - values["free_energy"])
    return values


def assert_agrees(problem):
    values = solve(problem)
    for name, expected in brute_force(problem).items():
        np.testing.assert_allclose(values[name], expected, atol=1e-8, rtol=0, err_msg=name)


def random_model(n, seed):
    random = np.random.default_rng(seed)
    sites, split = random.permutation(n), random.integers(1, n)
    bonds = [(i, j) for i in sites[:split] for j in sites[split:]]
    bonds = random.permutation(bonds)[: random.integers(1, len(bonds) + 1)]
    t_up, t_down = random.normal(size=(2, len(bonds)))
    return jaxqmc.Hubbard(jaxqmc.graph(bonds, n), random.uniform(-6, 6), t_up, t_down)


@settings(max_examples=6)
@given(st.integers(2, 4), st.integers(0, 999), st.sampled_from([0.1, 2.0, 60.0]))
def test_random_graphs_at_finite_temperature(n, seed, beta):
    assert_agrees(Problem(random_model(n, seed), beta=beta))


@settings(max_examples=6)
@given(st.sampled_from([2, 4, 6]), st.integers(0, 999))
def test_random_graphs_in_the_ground_state(n, seed):
    assert_agrees(Problem(random_model(n, seed), projection=1.0))


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from(["antiperiodic", "open"]), st.sampled_from([0, 0.5]), st.booleans())
def test_random_cells(seed, boundary, t_down, thermal):
    model = jaxqmc.Hubbard(jaxqmc.lattice(random_cell(seed, 2, 1), 2, boundary), 3 - seed % 7, t_down=t_down)
    assert_agrees(Problem(model, beta=2.0) if thermal else Problem(model, projection=1.0))


def test_a_mirror_of_the_bonds_need_not_be_one_of_the_interactions():
    sites = [{"name": name, "position": [u], "U": u} for name, u in (("a", 0.2), ("b", 1))]
    cell = {"vectors": [[2]], "sites": sites, "bonds": [{"from": "b", "to": "a", "cell": [x]} for x in (0, 1)]}
    assert_agrees(Problem(jaxqmc.Hubbard(jaxqmc.lattice(cell, 2), 4, t_down=0.5), beta=3.0))


RING = [(0, 1), (1, 2), (2, 3), (3, 0)]
STAR = [(0, 1), (0, 2), (0, 3)]


@pytest.mark.parametrize("bonds", [RING, STAR, [(0, 1), (1, 2)], [(0, 1), (2, 3)]])
def test_mirror_symmetries_change_nothing(bonds):
    assert_agrees(Problem(jaxqmc.Hubbard(jaxqmc.graph(bonds), 3, t_down=-0.4), beta=9.0))


@pytest.mark.parametrize("bonds", [RING, STAR])
@pytest.mark.parametrize(
    "parameters", [(0, 1, 0.5), (0, 1, 0), (4, 1, 0), (-4, 0, 1), (4, 0, 0), (0, 0, 0), (4, 1, 1e-3)]
)
def test_degenerate_ground_states_are_averaged(bonds, parameters):
    assert_agrees(Problem(jaxqmc.Hubbard(jaxqmc.graph(bonds), *parameters), projection=1.0))


@pytest.mark.parametrize(("bonds", "t_down"), [(RING, 0.5), ([*RING, (3, 4), (4, 5), (5, 0)], 0.01), (STAR, 0.3)])
def test_lanczos_finds_degenerate_levels_and_close_doublets(monkeypatch, bonds, t_down):
    monkeypatch.setattr(ground, "_DENSE", 0)
    assert_agrees(Problem(jaxqmc.Hubbard(jaxqmc.graph(bonds, 6), 4, t_down=t_down), projection=1.0))


def test_a_barely_split_doublet_joins_the_frozen_limit():
    close, frozen = (solve(Problem(jaxqmc.Hubbard(jaxqmc.chain(8), 4, t_down=t), projection=1.0)) for t in (1e-9, 0))
    for name in frozen:
        np.testing.assert_allclose(close[name], frozen[name], atol=1e-8, rtol=0, err_msg=name)


@pytest.mark.parametrize("lattice", [jaxqmc.chain(6), jaxqmc.chain(5, "open")])
def test_free_fermions_have_no_self_energy(lattice):
    values = solve(Problem(jaxqmc.Hubbard(lattice, 0, t_down=0.4), beta=5.0))
    for part in ("up_real", "up_imag", "down_real", "down_imag"):
        np.testing.assert_allclose(values[f"self_energy_{part}"], 0, atol=1e-8)


def test_free_open_shell_on_twelve_sites():
    values = solve(Problem(jaxqmc.Hubbard(jaxqmc.chain(12), 0, t_down=0.5), projection=1.0))
    assert values["energy"] == pytest.approx(-1.5 * np.abs(np.cos(np.arange(12) * np.pi / 6)).mean(), abs=1e-12)
    assert values["double_occupancy"] == pytest.approx(0.25, abs=1e-12)


@pytest.mark.parametrize(
    ("lattice", "ensemble", "cause"),
    [
        (jaxqmc.chain(10), {"beta": 1}, "has 10"),
        (jaxqmc.chain(14), {"projection": 1}, "has 14"),
        (jaxqmc.chain(5, "open"), {"projection": 1}, "odd"),
        (jaxqmc.graph([(0, 1)], 8), {"projection": 1}, "degenerate"),
    ],
)
def test_refusals(monkeypatch, lattice, ensemble, cause):
    monkeypatch.setattr(ground, "_MAX_STATES", 4)
    with pytest.raises(jaxqmc.InputError, match=cause):
        solve(Problem(jaxqmc.Hubbard(lattice, 4), **ensemble))
