"""The exact solver's correlations in imaginary time, spectra and derivatives."""

import dataclasses
from functools import partial, reduce

import numpy as np
import pytest
from cells import random_cell
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import MORE, label, problem_of
from scipy import sparse, special

import jaxqmc
from jaxqmc import studies
from jaxqmc.dynamics.correlations import CHANNELS, DISPLACED
from jaxqmc.exact import lanczos, poles, solve
from jaxqmc.models.pairs import pairs_of
from jaxqmc.models.problem import Problem


def with_times(problem, points=5, last=3.0):
    return dataclasses.replace(problem, tau_points=points, tau_max=last if problem.ground_state else None)


@pytest.mark.parametrize("case", MORE, ids=label)
def test_reference_values_and_arrays(case):
    problem = with_times(problem_of(case), len(case["tau"]), case["tau"][-1])
    values = solve(problem)
    expected = case["arrays"] | {name: x for name, x in case["values"].items() if name != "specific_heat"}
    for name, exact in expected.items():
        np.testing.assert_allclose(values[name], exact, atol=1e-8, rtol=1e-8, err_msg=name)
    for name in DISPLACED:
        np.testing.assert_allclose(values[name][0], values[name.removesuffix("_tau")], atol=1e-10, err_msg=name)


@pytest.mark.parametrize(
    "case",
    [pytest.param(x, id=label(x), marks=[pytest.mark.slow] * (i not in (0, 3, 8))) for i, x in enumerate(MORE)],
)
def test_reference_derivatives(case):
    values = solve(problem_of(case), derivatives=True)
    for parameter, slopes in case["derivatives"].items():
        found = {name: values[f"d{name}/d{parameter}"] for name in slopes}
        assert found == pytest.approx(slopes, abs=1e-4), parameter
    assert values.get("specific_heat") == pytest.approx(case["values"].get("specific_heat"), abs=1e-6)


def brute_force(problem):
    """Jordan-Wigner matrices and Hermitian operators, with no use of any symmetry."""
    model, n = problem.model, problem.model.lattice.n_sites
    factors = [sparse.csr_array(m) for m in (np.diag([1.0, -1.0]), np.eye(2, k=1), np.eye(2))]
    kron = partial(sparse.kron, format="csr")
    modes = [reduce(kron, [factors[np.sign(k - m) + 1] for k in range(2 * n)]).toarray() for m in range(2 * n)]
    c = np.reshape(modes, (2, n, 4**n, 4**n))
    dagger, one = c.swapaxes(-1, -2), np.eye(4**n)
    number = dagger @ c
    h = (dagger @ np.einsum("sij,sjab->siab", model.hopping_matrices(), c)).sum(axis=(0, 1))
    h += np.tensordot(model.site_interactions(), (number[0] - one / 2) @ (number[1] - one / 2), 1)
    counts = np.einsum("siaa->as", number)
    energies, states = np.zeros(4**n), np.zeros_like(h)
    for sector in np.unique(counts, axis=0):
        block = np.flatnonzero((counts == sector).all(axis=1))
        energies[block], states[np.ix_(block, block)] = np.linalg.eigh(h[np.ix_(block, block)])

    def lowest(up, down):
        return energies[(counts == (n // 2 + up, n // 2 + down)).all(axis=1)].min()

    if problem.beta:
        w, values = np.exp(-problem.beta * (energies - energies.min())), {}
    else:
        w = 1.0 * ((counts == n // 2).all(axis=1) & (energies < lowest(0, 0) + 1e-11))
        values = {"gap_up": lowest(1, 0) - lowest(0, 0), "gap_down": lowest(0, 1) - lowest(0, 0)}
    w, gaps, kept = w[w > 0] / w.sum(), (energies - energies[:, None])[w > 0], states[:, w > 0]
    operators = {
        "szsz": (number[0] - number[1]) / 2,
        "sxsx": (dagger[0] @ c[1] + dagger[1] @ c[0]) / 2,
        "density_correlation": number.sum(axis=0) - one,
        "pair_correlation": dagger[0] @ dagger[1] + c[1] @ c[0],
        "green_up": c[0],
        "green_down": c[1],
    }
    pairs, elements = pairs_of(model.lattice), {name: kept.T @ x @ states for name, x in operators.items()}
    for name, x in elements.items():
        matrices = [np.tensordot(x * (w[:, None] * np.exp(-time * gaps)), x, ((1, 2), (1, 2))) for time in problem.tau]
        values[f"{name}_tau"] = [pairs.average(m * (pairs.sign if "green" in name else 1)) for m in matrices]
    for channel, name in CHANNELS.items():
        order = np.ones(n) if channel == "pair" else model.lattice.parity
        weights = w[:, None] * np.tensordot(order, elements[name], 1) ** 2 / n
        if problem.beta:
            values[f"chi_{channel}"] = np.sum(weights * problem.beta * special.exprel(-problem.beta * gaps))
        elif (reached := weights > 1e-16).any():
            gap = gaps[reached].min()
            values[f"chi_{channel}"] = 2 * np.sum(weights[reached] / gaps[reached]) if gap > 1e-11 else np.inf
            values |= {"gap_af_z": gap} if channel == "af_z" else {}
    return values


def assert_agrees(problem):
    values = solve(with_times(problem))
    for name, expected in brute_force(with_times(problem)).items():
        np.testing.assert_allclose(values[name], expected, atol=1e-8, rtol=1e-7, err_msg=name)


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from(["antiperiodic", "open"]), st.sampled_from([0, 0.5]), st.booleans())
def test_random_cells(seed, boundary, t_down, thermal):
    model = jaxqmc.Hubbard(jaxqmc.lattice(random_cell(seed, 2, 1), 2, boundary), 3 - seed % 7, t_down=t_down)
    assert_agrees(Problem(model, beta=2.0) if thermal else Problem(model, projection=1.0))


RING, STAR = [(0, 1), (1, 2), (2, 3), (3, 0)], [(0, 1), (0, 2), (0, 3)]


@pytest.mark.parametrize(("bonds", "beta"), [(RING, 20.0), (STAR, 0.5), ([(0, 1), (1, 2)], 9.0)])
def test_mirrors_odd_sizes_and_unlikely_states(bonds, beta):
    assert_agrees(Problem(jaxqmc.Hubbard(jaxqmc.graph(bonds), 3, t_down=-0.4), beta=beta))


@pytest.mark.parametrize("bonds", [RING, STAR])
@pytest.mark.parametrize("parameters", [(0, 1, 0.5), (4, 1, 0), (-4, 1, 0.3), (4, 1, 1), (4, 1, 0.01)])
def test_lanczos_with_degenerate_levels_and_exhausted_spaces(monkeypatch, bonds, parameters):
    monkeypatch.setattr(lanczos, "_DENSE", 0)
    assert_agrees(Problem(jaxqmc.Hubbard(jaxqmc.graph(bonds), *parameters), projection=1.0))


@pytest.mark.parametrize("ensemble", [{"beta": 3.0}, {"projection": 1.0}])
def test_the_poles_give_the_correlations(ensemble):
    problem = with_times(Problem(jaxqmc.Hubbard(jaxqmc.chain(4, "antiperiodic"), 3, t_down=0.4), **ensemble))
    values, pairs = solve(problem), pairs_of(problem.model.lattice)
    for name, (omega, weights) in poles(problem, [name.removesuffix("_tau") for name in DISPLACED]).items():
        assert np.all(np.diff(omega) > 0) and np.linalg.eigvalsh(weights).min() > -1e-12
        matrices = np.tensordot(np.exp(-np.outer(problem.tau, omega)), weights, 1)
        found = [pairs.average(matrix * (pairs.sign if "green" in name else 1)) for matrix in matrices]
        np.testing.assert_allclose(found, values[f"{name}_tau"], atol=2e-5 if problem.beta else 1e-10, err_msg=name)


def test_an_infinite_susceptibility_and_a_kink_are_withheld(tmp_path):
    model = jaxqmc.Hubbard(jaxqmc.chain(4), 4, t_down=0)
    jaxqmc.simulate(model, projection=40, method="exact", dynamics=True, derivatives=True, out=tmp_path / "a.h5")
    result = jaxqmc.load(tmp_path / "a.h5")
    assert result["gap_af_z"].mean == 0 and "infinite" in result.withheld["chi_af_z"] and "chi_af_z" not in result
    assert "slope" in result.withheld["dgap_down/dt_down"] and "gap_down" not in result.derivatives["t_down"]
    assert result["denergy/dU"].mean == pytest.approx(result["double_occupancy"].mean - 0.25, abs=1e-7)


def test_derivatives_obey_the_scaling_of_all_energies():
    model = jaxqmc.Hubbard(jaxqmc.lattice("bilayer", "2x1", "open", {"t_perp": 0.7}), -3, 1.2, 0.4)
    result = jaxqmc.simulate(model, beta=5, method="exact", dynamics=True, derivatives=True)
    slopes, values = result.derivatives, {"U": -3, "t_up": 1.2, "t_down": 0.4, "beta": -5}
    for name, dimension in {"binder_cdw": 0, "entropy": 0, "energy": 1, "chi_cdw": -1}.items():
        total = sum(value * slopes[parameter][name].mean for parameter, value in values.items())
        assert total == pytest.approx(dimension * result[name].mean, abs=1e-5), name
    assert slopes["t_perp"]["free_energy"].mean < -0.01


def test_a_factor_on_U_is_differentiated_at_zero():
    sites = [{"name": "a", "position": [0]}, {"name": "b", "position": [0.5], "U": "u"}]
    cell = {"vectors": [[1]], "parameters": {"u": 0}, "sites": sites, "bonds": [{"from": "a", "to": "b"}]}
    cell["bonds"].append({"from": "b", "to": "a", "cell": [1]})
    zero, beside = (
        solve(Problem(jaxqmc.Hubbard(jaxqmc.lattice(cell, 2, set={"u": u}), 3), beta=2), True) for u in (0, 2e-4)
    )
    assert zero["ds_af_z/du"] == pytest.approx(beside["ds_af_z/du"], rel=1e-3) and zero["ds_af_z/du"] > 0.01


def test_a_study_adds_derivatives_to_its_exact_files(tmp_path):
    study = {"lattice": "chain", "size": 2, "U": 2, "beta": 1, "method": "exact", "out": tmp_path}
    jaxqmc.scan(study)
    study["derivatives"] = True
    assert [point.state for point in studies.status(study)] == ["unfinished"]
    jaxqmc.scan(study)
    (point,) = studies.status(study)
    assert point.state == "finished" and point.result["specific_heat"].mean > 0
