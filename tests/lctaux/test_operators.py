"""LCT-AUX's operators and currents, against exact values. The default tests share one compilation."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest
import reference
from brute_force import random_operator
from reference import CURRENTS, assert_matches
from scipy import special

import jaxqmc
from jaxqmc import InputError, cli, operators

ONE = {"workers": 1, "chains": 1}
CURRENT_NAMES = ["kinetic_x", "chi_current", "current_tau"]
ATTRACTIVE = jaxqmc.Hubbard(jaxqmc.chain(4, "antiperiodic"), -3.0, t_down=0.5)


def names_of(*each):
    return [pattern.format(name) for name in each for pattern in ("{}", "{}_squared", "{}_tau", "chi_{}")]


def some_operators(model):
    """One with every symmetry class, one with a large mean, and the order parameter, in units that are far from 1."""
    lattice = model.lattice
    wave = (operators.density_wave if model.U < 0 else operators.spin_wave)(lattice, staggered=True)
    hopping = np.einsum("sij,st->sitj", model.hopping_matrices(), np.eye(2))
    mixed = random_operator(np.random.default_rng(0), lattice.n_sites) + hopping / 4
    return {"mixed": mixed, "hopping": hopping, "order": 1e4 * wave}


def run(model, **options):
    options = {"currents": True, "tau_points": 9, "operators": some_operators(model)} | ONE | options
    return jaxqmc.simulate(model, **options)


def exact_values(result, **options):
    problem = result.problem
    names = ("beta", "projection", "tau_points", "tau_max", "dynamics", "currents", "operators")
    exact = jaxqmc.simulate(problem.model, method="exact", **{x: getattr(problem, x) for x in names}, **options)
    return {name: exact[name].mean for name in (*exact, *reference.derivative_names(exact))}


@pytest.fixture(scope="module")
def attractive():
    return run(ATTRACTIVE, beta=2.0, sweeps=3000)


def test_an_attractive_ring_agrees_with_the_exact_solver(attractive):
    names = [*CURRENT_NAMES, "chi_local_z", *names_of("mixed", "hopping")]
    assert_matches(attractive, exact_values(attractive), names)
    assert attractive.warnings == [] and "dimensions" in attractive.withheld["stiffness"]
    assert min(attractive[name].tail_index for name in names if not name.endswith("_tau")) > 2


def test_an_operator_that_equals_a_built_in_one_has_its_value_and_its_error(attractive):
    for own, other in (("order_squared", "s_cdw"), ("order_tau", "s_cdw_tau"), ("chi_order", "chi_cdw")):
        np.testing.assert_allclose(attractive[own].mean / 4e8, attractive[other].mean, 1e-9)
        np.testing.assert_allclose(attractive[own].error / 4e8, attractive[other].error, 0.05)
    kinetic = attractive["kinetic_up"].mean + attractive["kinetic_down"].mean
    assert (attractive["hopping"].mean / 4, attractive["kinetic_x"].mean) == pytest.approx((kinetic, kinetic), 1e-9)


def test_an_operator_is_reweighted(attractive):
    other = jaxqmc.Hubbard(ATTRACTIVE.lattice, -3.4, t_down=0.5)
    exact = jaxqmc.simulate(other, beta=2.0, method="exact", operators=some_operators(ATTRACTIVE))
    found = {name: jaxqmc.reweight(attractive, name).estimate(-3.4) for name in ("hopping", "mixed_squared")}
    assert_matches(found, {name: exact[name].mean for name in found}, found)
    assert abs(found["hopping"].mean - attractive["hopping"].mean) > 4 * found["hopping"].error


def test_the_conductivity_has_its_sum_rule_and_gives_back_the_correlation(attractive):
    exact = jaxqmc.simulate(ATTRACTIVE, beta=2.0, method="exact", currents=True)
    found, truth = (jaxqmc.spectrum(result, "conductivity") for result in (attractive, exact))
    assert truth.weights.sum() == pytest.approx(np.pi * exact["chi_current"].mean, rel=1e-6)
    assert np.trapezoid(found.values[0], found.omega) == pytest.approx(truth.weights.sum(), rel=0.05)
    kernel = np.exp(-np.outer(attractive.problem.tau, found.omega)) / (2 * np.pi * special.exprel(-2 * found.omega))
    back = {"current_tau": exact_values(attractive)["current_tau"]}
    for spectrum in (found, truth):
        values = np.trapezoid(kernel * spectrum.values, found.omega)
        reference.assert_agrees(
            {"current_tau": replace(attractive["current_tau"], mean=values)}, back, {"current_tau": 0.012}
        )
    assert found.warnings == [] and found.local is None


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_the_noise_of_an_insulator_does_not_pass_for_a_drude_peak(seed):
    model = jaxqmc.Hubbard(jaxqmc.chain(6), 4.0, t_down=0.5)
    result = jaxqmc.simulate(model, projection=30.0, currents=True, sweeps=200, seed=seed, workers=1)
    found = jaxqmc.spectrum(result, "conductivity")
    weights = found.values[0] * np.gradient(found.omega)
    assert weights.sum() == pytest.approx(np.pi * result["chi_current"].mean, rel=0.01)
    assert weights[np.abs(found.omega) < 0.5].sum() < 0.15 * weights.sum() and "do not trust" in found.warnings[0]


def test_a_file_resumes_merges_and_reports_without_any_code(tmp_path, capsys):
    whole, path = run(ATTRACTIVE, beta=2.0, sweeps=60), tmp_path / "run.h5"
    run(ATTRACTIVE, beta=2.0, sweeps=20, out=path)
    cli.main(["resume", str(path), "--sweeps", "40", "--workers", "1", "--json"])
    printed = json.loads(capsys.readouterr().out)
    assert printed["observables"]["chi_mixed"]["mean"] == whole["chi_mixed"].mean
    assert printed["arrays"]["current_tau"]["mean"] == whole["current_tau"].mean.tolist()

    cli.main(["spectrum", str(path), "--plot", str(tmp_path / "spectra.png")])
    assert "conductivity" in capsys.readouterr().out
    given = some_operators(ATTRACTIVE)
    renamed = {"mixed": given["mixed"], "hopping": given["hopping"], "order": 2 * given["order"]}
    with pytest.raises(InputError, match="the operator order differs"):
        run(ATTRACTIVE, beta=2.0, out=path, resume=True, operators=renamed)
    with pytest.raises(InputError, match="different matrices for the operator order"):
        jaxqmc.merge([path, run(ATTRACTIVE, beta=2.0, sweeps=20, seed=1, operators=renamed)])
    merged = jaxqmc.merge([path, run(ATTRACTIVE, beta=2.0, sweeps=60, seed=1)])
    assert merged.sweeps == 120 and {*CURRENT_NAMES, *names_of(*given)} <= set(merged)


@pytest.mark.slow
def test_operators_change_no_chain_and_a_merge_keeps_those_that_all_runs_have():
    given = {"hopping": some_operators(ATTRACTIVE)["hopping"]}
    full = run(ATTRACTIVE, beta=2.0, sweeps=60)
    same, other = (
        run(ATTRACTIVE, beta=2.0, sweeps=60, currents=False, dynamics=True, operators=given, seed=x) for x in (0, 1)
    )
    assert same["expansion_order"].mean == pytest.approx(full["expansion_order"].mean, rel=1e-9)
    with pytest.raises(InputError, match="same random stream"):
        jaxqmc.merge([full, same])
    merged = jaxqmc.merge([full, other])
    assert set(names_of("hopping")) <= set(merged) and not {*CURRENT_NAMES, "mixed"} & set(merged)


@pytest.mark.slow
@pytest.mark.parametrize("case", CURRENTS, ids=reference.label)
def test_the_reference_currents(case):
    problem = reference.problem_of(case)
    result = run(problem.model, beta=problem.beta, sweeps=6000, operators=None)
    assert_matches(result, case["values"] | {"current_tau": np.array(case["arrays"]["current_tau"])}, CURRENT_NAMES)
    assert_matches(result, exact_values(result), ["chi_local_z"], "local")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lattice", "U", "options", "rough"),
    [
        (jaxqmc.square("3x2", "open"), 4.0, {"beta": 2.0, "tau_points": 8}, []),
        (jaxqmc.chain(5, "open"), -4.0, {"beta": 3.0, "dtype": "float32"}, ["chi_local_z"]),
        (jaxqmc.chain(6), 3.0, {"projection": 30.0, "tau_max": 2.0}, ["chi_current"]),
        (jaxqmc.square("4x2"), -3.0, {"projection": 30.0, "tau_max": 2.0}, ["chi_current"]),
        (jaxqmc.honeycomb("2x1"), -4.0, {"beta": 4.0}, ["stiffness", "chi_hopping"]),
    ],
    ids=["ladder", "odd", "ground state", "attractive ground state", "honeycomb"],
)
def test_other_models(lattice, U, options, rough):
    result = run(jaxqmc.Hubbard(lattice, U, t_down=0.7), sweeps=3000, **options)
    names = [*CURRENT_NAMES, "chi_local_z", *names_of("mixed", "hopping"), *["stiffness"] * ("stiffness" in result)]
    # In a ground state the mean of the hopping drowns its susceptibility, so that of `mixed` tests this term.
    unresolved = ["chi_hopping"] * ("projection" in options)
    assert_matches(result, exact_values(result), names, rough=rough, unresolved=unresolved)
    assert ("stiffness" in result) == (lattice.periodic and len(lattice.shape) > 1)
    assert np.isfinite([result[x].bias for x in ("mixed", "chi_mixed", "chi_local_z")]).all() == ("tau_max" in options)


@pytest.mark.slow
@pytest.mark.parametrize("ensemble", [{"beta": 5.0}, {"projection": 80.0, "tau_max": 2.0}], ids=["thermal", "ground"])
def test_free_fermions_are_exact_in_one_sweep(ensemble):
    result = run(jaxqmc.Hubbard(jaxqmc.chain(6), 0.0, t_down=0.5), sweeps=2, **ensemble)
    exact = exact_values(result)
    for name in (*CURRENT_NAMES, "chi_local_z", *names_of("mixed", "hopping")):
        np.testing.assert_allclose(result[name].mean, exact[name], atol=1e-8, err_msg=name)


def longitudinal(model):
    q = [np.pi / 3, 0]
    return {"cosine": operators.current(model, q), "sine": operators.current(model, q, -np.pi / 2)}


@pytest.mark.slow
def test_the_free_square_lattice_has_the_stiffness_of_its_band():
    """For each spin, Λ(q) = (1/N) Σ (2t sin k_x)² (f_k − f_k+q)/(ε_k+q − ε_k)."""
    model, beta = jaxqmc.Hubbard(jaxqmc.square(6), 0.0, t_down=0.5), 3.0
    result = run(model, beta=beta, sweeps=2, operators=longitudinal(model))
    (kx, ky), t = model.lattice.momenta().reshape(-1, 2).T, np.array([[1.0], [0.5]])
    here, there = (-2 * t * (np.cos(kx) + np.cos(ky + step)) for step in (0, np.pi / 3))
    filled = special.expit(-beta * here)
    response = beta * filled * special.expit(beta * there) * special.exprel(beta * (here - there))
    kinetic = np.sum(-2 * t * np.cos(kx) * filled) / 36
    assert result["kinetic_x"].mean == pytest.approx(kinetic, abs=1e-9)
    assert (result["chi_cosine"].mean + result["chi_sine"].mean) / 36 == pytest.approx(-kinetic, abs=1e-9)
    stiffness = (-kinetic - np.sum((2 * t * np.sin(kx)) ** 2 * response) / 36) / 4
    assert result["stiffness"].mean == pytest.approx(stiffness, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("U", [4.0, -4.0])
def test_the_longitudinal_response_is_the_kinetic_energy(U):
    """Gauge invariance requires it."""
    model = jaxqmc.Hubbard(jaxqmc.square(6), U, t_down=0.5)
    result = run(model, beta=3.0, sweeps=1000, operators=longitudinal(model))
    draws = result.resample(["chi_cosine", "chi_sine", "kinetic_x"])
    ratios = (draws["chi_cosine"] + draws["chi_sine"]) / (-36 * draws["kinetic_x"])
    found = {"ratio": jaxqmc.Estimate(ratios.mean(), ratios.std())}
    print(f"kinetic_x {result['kinetic_x']}, the response over it {found['ratio']}, stiffness {result['stiffness']}")
    assert_matches(found, {"ratio": 1.0}, found)


@pytest.mark.slow
def test_the_local_susceptibility_has_no_error_from_the_grid():
    result = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(6), 2.0), beta=40.0, sweeps=1500, dynamics=True, **ONE)
    assert_matches(result, exact_values(result), ["chi_local_z"])
    on_grid = np.trapezoid(result["szsz_tau"].mean[:, 0], result.problem.tau)
    assert on_grid - result["chi_local_z"].mean > 8 * result["chi_local_z"].error


@pytest.mark.slow
def test_a_conserved_operator_has_an_honest_error_in_a_ground_state():
    model = jaxqmc.Hubbard(jaxqmc.chain(6), 3.0, t_down=0.7)
    given = {
        "n": operators.density_wave(model.lattice),
        "m": operators.spin_wave(model.lattice),
        "zero": 0 * operators.current(model),
    }
    result = run(model, projection=30.0, tau_max=2.0, sweeps=400, operators=given)
    reference.assert_agrees(result, exact_values(result), dict.fromkeys(names_of(*given), 0.3))
    assert max(result[name].error for name in ("n_squared", "m_squared")) < 1e-6


@pytest.mark.slow
def test_derivatives_hold_the_operator_fixed_and_leave_out_the_currents():
    result = run(ATTRACTIVE, beta=2.0, sweeps=3000, derivatives=True)
    names = ["dhopping/dU", "dhopping/dt_down", "dhopping/dbeta", "dhopping_squared/dt_up", "dmixed_squared/dU"]
    assert_matches(result, exact_values(result, derivatives=True), names)
    assert {"dkinetic_x/dt_down", "dchi_mixed/dU"} <= result.withheld.keys()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lctaux", "exact"])
def test_jax_differentiates_an_operator(method, x64):
    given = {"hopping": some_operators(ATTRACTIVE)["hopping"]}
    options = {"beta": 2.0, "operators": given, "derivatives": True}
    f = jaxqmc.expectation(ATTRACTIVE, vary={"U": (-4, -2)}, method=method, sweeps=400, **options)
    exact = jaxqmc.simulate(ATTRACTIVE, method="exact", **options)
    out, slope = f(jax.random.key(0)), jax.grad(lambda U: f(jax.random.key(0), U=U).mean["hopping"])(-3.0)
    means = {"hopping": out.mean["hopping"], "dhopping/dU": slope}
    found = {name: jaxqmc.Estimate(float(x), float(out.error[name])) for name, x in means.items()}
    assert_matches(found, {name: exact[name].mean for name in found}, found)
