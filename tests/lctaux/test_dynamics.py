"""LCT-AUX's correlations in imaginary time, against exact values. The default tests share one compilation."""

import json
import shutil

import numpy as np
import pytest
import reference
from reference import DATA, MORE, assert_agrees, assert_matches

import jaxqmc
from jaxqmc import InputError, cli, studies
from jaxqmc.dynamics import matsubara
from jaxqmc.dynamics.correlations import CHANNELS, DISPLACED, SUSCEPTIBILITIES
from jaxqmc.observables.catalogue import describe
from jaxqmc.results import queries
from jaxqmc.sampling.samples import Kind, Sample

ONE = {"dynamics": True, "tau_points": 9, "workers": 1, "chains": 1}
EIGHT = ONE | {"chains": 8}
RING = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)


def exact_values(problem):
    times = {name: getattr(problem, name) for name in ("beta", "projection", "tau_points", "tau_max")}
    exact = jaxqmc.simulate(problem.model, method="exact", dynamics=True, **times)
    return {name: exact[name].mean for name in exact}


def arrays_of(result):
    """Every array in time or frequency but the self-energy."""
    names = [name for name in result if describe(name).axes.startswith("time") or name.startswith("matsubara")]
    assert set(DISPLACED) <= set(names)
    return names


def assert_dynamics_agree(result, bound, chi_bound):
    bounds = dict.fromkeys(arrays_of(result), bound) | dict.fromkeys(SUSCEPTIBILITIES, chi_bound)
    assert_agrees(result, exact_values(result.problem), bounds)


def assert_reference(result, case, share):
    """The errors are bounded by a share of the largest value of their kind."""
    exact = case["values"] | {name: np.array(values) for name, values in case["arrays"].items()}
    bounds = {name: share * 0.5 for name in case["arrays"] if name.startswith("green")}
    for names in (SUSCEPTIBILITIES, [f"s_{channel}_tau" for channel in CHANNELS]):
        # The charge's operators have steps twice as large as the spin's.
        scales = dict(zip(names, (1, 1, 4, 4), strict=True))
        largest = max(np.max(exact[name]) / scale for name, scale in scales.items())
        bounds |= {name: share * largest * scale for name, scale in scales.items()}
    np.testing.assert_allclose(result.problem.tau, case["tau"])
    assert_agrees(result, exact, bounds)


@pytest.fixture(scope="module")
def twisted():
    problem = reference.problem_of(MORE[4])
    assert problem.model.lattice.boundary == "antiperiodic"
    return jaxqmc.simulate(problem.model, beta=problem.beta, sweeps=3000, **ONE)


def test_a_ring_agrees_with_the_reference_and_the_exact_solver(twisted):
    case = MORE[4]
    np.testing.assert_allclose(twisted.problem.tau, case["tau"])
    arrays = {name: np.array(values) for name, values in case["arrays"].items()}
    assert_matches(twisted, case["values"] | arrays, [*SUSCEPTIBILITIES, *arrays], "reference")
    exact, self_energy = exact_values(twisted.problem), ["self_energy_up_imag", "self_energy_down_real"]
    assert_matches(twisted, exact, [*arrays_of(twisted), *self_energy], "solver", unresolved=self_energy)
    # The self-energy's error grows with the frequency, so the lowest frequency has a cap of its own.
    lowest = {name: jaxqmc.Estimate(twisted[name].mean[0], twisted[name].error[0]) for name in self_energy}
    assert_matches(lowest, {name: exact[name][0] for name in lowest}, lowest, "lowest frequency")
    assert twisted.warnings == []
    assert min(np.min(twisted[name].tail_index) for name in (*SUSCEPTIBILITIES, *DISPLACED[4:])) > 2


def test_the_origins_agree_with_the_equal_time_measurements(twisted):
    """The arrays take τ = 0 from the latter, so this looks at what the pass itself has measured there."""
    bins = twisted._run.groups[0].accumulator.bins
    for name in DISPLACED:
        plain = name.removesuffix("_tau")
        np.testing.assert_allclose(twisted[name].mean[0], twisted[plain].mean, atol=1e-12)
        excess = (bins.sums[Sample(name, Kind.DYNAMIC)][:-1, 0, 0] - bins.sums[Sample(plain)][:-1, 0]) / bins.length
        error = excess.std(0) / np.sqrt(len(excess))
        assert np.all(np.abs(excess.mean(0)) < 4 * error + 1e-12) and error.max() < 0.01


def test_deviations_give_the_errors_and_the_covariance(twisted):
    found = queries.deviations(twisted, ["s_af_z_tau"])["s_af_z_tau"]
    np.testing.assert_allclose(np.linalg.norm(found, axis=0), twisted["s_af_z_tau"].error)
    draws = twisted.resample("s_af_z_tau")["s_af_z_tau"]
    np.testing.assert_allclose(np.corrcoef(found.T), np.corrcoef(draws.T), atol=0.15)


def test_free_fermions_are_exact_in_one_sweep():
    result = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(4), U=0, t_down=0.5), beta=7.0, sweeps=2, **ONE)
    exact = exact_values(result.problem)
    for name in (*SUSCEPTIBILITIES, *DISPLACED, *matsubara.NAMES, "quasiparticle_weight_down"):
        np.testing.assert_allclose(result[name].mean, exact[name], atol=1e-9, err_msg=name)


def test_a_stored_run_opens_merges_and_resumes(tmp_path, capsys):
    path = shutil.copy(DATA / "format-2" / "dynamics.h5", tmp_path)
    stored, other = jaxqmc.load(path), jaxqmc.simulate(RING, beta=2.0, seed=1, sweeps=120, **ONE)
    merged, resumed = jaxqmc.merge([stored, other]), jaxqmc.resume(path, sweeps=120, workers=1)
    assert (stored.sweeps, merged.sweeps, resumed.sweeps) == (120, 240, 240)
    exact = exact_values(stored.problem)
    for step, result in {"stored": stored, "merged": merged, "resumed": resumed}.items():
        assert_matches(result, exact, ["chi_af_z", "green_local_down"], step)
    cli.main(["report", str(path), "--json"])
    printed = json.loads(capsys.readouterr().out)
    assert printed["tau"] == [k / 4 for k in range(9)] and len(printed["arrays"]["s_cdw_tau"]["mean"]) == 9
    with pytest.raises(InputError, match="tau_points is 9, not 5"):
        jaxqmc.simulate(RING, beta=2.0, out=path, resume=True, **ONE | {"tau_points": 5})


def test_a_study_takes_the_times_and_a_resumed_point_is_identical(tmp_path):
    study = {"lattice": "chain", "size": 4, "U": 2, "t_down": 0.5, "beta": 2, "dynamics": True, "tau_points": {4: 9}}
    for folder, budgets in (("whole", [40]), ("parts", [16, 40])):
        for sweeps in budgets:
            (result,) = jaxqmc.scan(study | {"sweeps": sweeps, "chains": 1, "workers": 1, "out": tmp_path / folder})
    (status,) = studies.status(study | {"sweeps": 40, "chains": 1, "out": tmp_path / "whole"})
    assert status.path.name == "chain4_U2_tdown0.5_beta2_taupoints9.h5"
    np.testing.assert_array_equal(result["szsz_tau"].mean, status.result["szsz_tau"].mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": 2, "method": "ctint"}, "ctint measures no correlations in imaginary time"),
        ({"beta": 2, "tau_max": 1}, "tau_max is for the ground state"),
        ({"beta": 2, "tau_points": 1}, "at least 2"),
        ({"beta": 2, "tau_points": 10**9}, "at most"),
        ({"beta": 2, "tau_points": 5, "dynamics": False}, "ask for dynamics too"),
        ({"projection": 10, "tau_max": 0}, "tau_max must be positive"),
        ({"projection": 10, "tau_max": 6}, "use a projection of 24 or more"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        jaxqmc.simulate(RING, **{"dynamics": True, "workers": 1} | options)


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in MORE if case["beta"]], ids=reference.label)
def test_every_thermal_reference(case):
    problem = reference.problem_of(case)
    result = jaxqmc.simulate(problem.model, beta=problem.beta, sweeps=1200, **EIGHT)
    assert_reference(result, case, 0.02)
    assert_dynamics_agree(result, 0.04, 0.1)
    assert min(result[name].tail_index for name in SUSCEPTIBILITIES) > 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "length"),
    list(zip([case for case in MORE if not case["beta"]], (40, 160, 60, 120), strict=True)),
    ids=lambda x: reference.label(x) if isinstance(x, dict) else x,
)
def test_every_ground_state_reference(case, length):
    model = reference.problem_of(case).model
    result = jaxqmc.simulate(model, projection=length, tau_max=4, sweeps=400, **EIGHT)
    assert_reference(result, case, 0.15)
    assert all(np.isfinite(result[name].bias) for name in SUSCEPTIBILITIES)


@pytest.mark.slow
def test_a_short_projection_warns_of_the_susceptibility_and_of_the_last_time():
    slow, quick = (reference.problem_of(MORE[index]).model for index in (9, 8))
    result = jaxqmc.simulate(slow, projection=40, tau_max=4, sweeps=300, **EIGHT)
    chi = result["chi_af_z"]
    assert any(x.kind == "short_projection" and "chi_af_z" in x.message for x in result.warning_details)
    assert 1 / 3 < chi.bias / (chi.mean - MORE[9]["values"]["chi_af_z"]) < 3 and result.flagged("s_af_z_tau").all()
    result = jaxqmc.simulate(quick, projection=40, tau_max=16, sweeps=40, **EIGHT)
    assert any("for tau_max" in text and "projection of 80" in text for text in result.warnings)


@pytest.mark.slow
def test_the_integrals_do_not_depend_on_the_times_and_agree_with_ctint():
    model = jaxqmc.Hubbard(jaxqmc.chain(12), U=2, t_down=0.5)
    ours = jaxqmc.simulate(model, beta=6.0, sweeps=500, **EIGHT | {"tau_points": 2})
    theirs = jaxqmc.simulate(model, beta=6.0, sweeps=500, method="ctint", workers=1)
    for name in (*matsubara.NAMES, "quasiparticle_weight_up", "quasiparticle_weight_down"):
        error = np.hypot(ours[name].error, theirs[name].error)
        assert np.all(np.abs(ours[name].mean - theirs[name].mean) < 4 * error) and np.max(error) < 0.08, name
    finer = jaxqmc.simulate(model, beta=6.0, sweeps=500, **EIGHT | {"tau_points": 60})
    for name in SUSCEPTIBILITIES:
        error = np.hypot(ours[name].error, finer[name].error)
        assert abs(ours[name].mean - finer[name].mean) < 4 * error < 0.3


@pytest.mark.slow
def test_a_very_low_temperature_is_stable():
    result = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(4), U=1, t_down=0.5), beta=100.0, sweeps=400, **EIGHT)
    assert result.diagnostics["max_drift"] < 1e-6 and result.diagnostics["drift_repeats"] == 0
    assert_agrees(result, exact_values(result.problem), {"chi_af_z": 1.0, "s_af_z_tau": 0.03, "green_local_up": 0.02})


@pytest.mark.slow
@pytest.mark.parametrize("ensemble", [{"beta": 100.0}, {"projection": 12.0}], ids=str)
def test_free_fermions_on_a_large_lattice(ensemble):
    lattice = jaxqmc.square(10, "periodic,antiperiodic")
    model = jaxqmc.Hubbard(lattice, U=0, t_down=0.4)
    result = jaxqmc.simulate(model, sweeps=2, warmup=0, **ensemble, **ONE)
    tau, beta = result.problem.tau[:, None], ensemble.get("beta", np.inf)
    k = lattice.momenta(single_particle=True)
    levels = -2 * np.cos(k).sum(-1).ravel()
    with np.errstate(over="ignore"):
        up, down = (1 / (np.exp(tau * t * levels) + np.exp((tau - beta) * t * levels)) for t in (1, 0.4))
    np.testing.assert_allclose(result["green_momentum_down_tau"].mean.reshape(down.shape), down, atol=1e-9)
    np.testing.assert_allclose(result["s_af_z_tau"].mean, (up**2 + down**2).mean(1) / 4, atol=1e-9)
    np.testing.assert_allclose(result["s_pair_tau"].mean, 2 * (up * down).mean(1), atol=1e-9)
    chi = sum(np.mean(np.tanh(beta * t * levels / 2) / (2 * t * levels)) for t in (1, 0.4))
    assert result["chi_cdw"].mean == pytest.approx(chi, rel=1e-9)
    if "beta" in ensemble:
        green = 1 / (1j * matsubara.frequencies(beta)[:, None] - levels)
        np.testing.assert_allclose(result["matsubara_green_up_real"].mean.reshape(green.shape), green.real, atol=1e-8)


@pytest.mark.slow
@pytest.mark.platforms
def test_unequal_sublattices_in_single_precision():
    model = jaxqmc.Hubbard(jaxqmc.graph([(0, 1), (0, 2), (0, 3), (3, 4)]), U=-3, t_down=0.5)
    result = jaxqmc.simulate(model, beta=3.0, dtype="float32", sweeps=800, **EIGHT | {"tau_points": 4})
    assert_dynamics_agree(result, 0.04, 0.1)


@pytest.mark.slow
def test_a_cell_of_two_sites_with_an_antiperiodic_edge():
    model = jaxqmc.Hubbard(jaxqmc.honeycomb("3x1", "antiperiodic,periodic"), U=3, t_down=0.5)
    assert_dynamics_agree(jaxqmc.simulate(model, beta=3.0, sweeps=800, **EIGHT), 0.04, 0.1)
