"""Late times and susceptibilities are right where the gap is small, or else they are flagged."""

import json
import shutil

import numpy as np
import pytest
from reference import DATA, assert_matches

import jaxqmc
from jaxqmc import cli
from jaxqmc.dynamics import late_times
from jaxqmc.models.problem import Problem
from jaxqmc.results import queries
from jaxqmc.sampling.samples import Sample, named
from jaxqmc.statistics.accumulator import Accumulator
from jaxqmc.statistics.analysis import Analysis

ONE = {"dynamics": True, "tau_points": 9, "workers": 1, "chains": 1}
ARRAYS = ["s_af_z_tau", "s_af_x_tau", "szsz_tau"]


def on_cell(name, size, U, t_down, **parameters):
    lattice = jaxqmc.lattice(DATA / "lattices" / f"{name}.toml", size, "open", set=parameters or None)
    return jaxqmc.Hubbard(lattice, U, t_down=t_down)


def exact_values(problem):
    times = {name: getattr(problem, name) for name in ("beta", "projection", "tau_points", "tau_max")}
    exact = jaxqmc.simulate(problem.model, method="exact", dynamics=True, **times)
    return {name: exact[name].mean for name in exact}


def at(result, name, index):
    return jaxqmc.Estimate(result[name].mean[index], result[name].error[index])


@pytest.mark.slow
@pytest.mark.parametrize("sweeps", [pytest.param(6000, marks=pytest.mark.platforms), 40000])
def test_a_local_moment_has_its_correlation_at_half_of_beta(sweeps):
    result = jaxqmc.simulate(on_cell("impurity", 1, 3, 0.6), beta=40.0, sweeps=sweeps, **ONE)
    exact, middle = exact_values(result.problem), (4, 0, 0, 0)
    assert exact["szsz_tau"][middle] == pytest.approx(0.016862, abs=1e-6)
    assert_matches(result, exact, ["chi_af_z", "chi_af_x", *ARRAYS])
    late = {"szsz_tau": at(result, "szsz_tau", middle)}
    assert_matches(late, {"szsz_tau": exact["szsz_tau"][middle]}, late, "middle")
    assert result.warnings == [] and result["chi_af_z"].tail_index > 2


def test_a_correlation_that_dies_out_keeps_the_error_with_which_it_was_lost():
    model = jaxqmc.Hubbard(jaxqmc.lattice(DATA / "lattices" / "impurity.toml", 1, "open"), 3, t_up=3, t_down=3)
    result = jaxqmc.simulate(model, beta=16.0, sweeps=150, **ONE)
    order, exact = result["s_af_z_tau"], exact_values(result.problem)["s_af_z_tau"]
    assert np.all(np.abs(order.mean - exact) < 3.5 * order.error) and order.error.max() < 0.003
    assert order.error[4] == pytest.approx(order.error[3]) and order.error[4] > 10 * exact[4]
    np.testing.assert_allclose(
        np.linalg.norm(queries.deviations(result, ["s_af_z_tau"])["s_af_z_tau"], axis=0), order.error
    )
    assert not result.flagged("s_af_z_tau").any()


def test_the_error_of_a_correlation_below_the_rounding_stays_small():
    problem, generator = (
        Problem(jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0), beta=80.0, tau_points=21),
        np.random.default_rng(0),
    )
    lags = np.minimum(problem.tau, 80 - problem.tau)
    order = 0.3 * np.exp(-2 * lags + generator.standard_normal((400, 1, 1)) * np.sqrt(0.5 * lags + 0.01))
    accumulator, orders = Accumulator.sized(200, 1), generator.poisson(5, (400, 1))
    accumulator.add({Sample("s_af_z_tau"): order, Sample("chi_af_z"): order.sum(-1)}, orders, orders[..., None], {})
    analysis = Analysis([accumulator], named, 1e-11)
    late_times.widen(problem, analysis, (), bounded=True)
    error = analysis.estimates["s_af_z_tau"].error
    assert analysis.plain_error("s_af_z_tau")[10] < 1e-20 and 3e-12 < error[10] <= error[1] < 1e-4


def test_a_run_that_is_too_short_for_its_gap_flags_those_very_values(capsys, tmp_path):
    path = tmp_path / "short.h5"
    jaxqmc.simulate(on_cell("impurity", 1, 6, 0.15), beta=40.0, sweeps=100, out=path, **ONE)
    result = jaxqmc.load(path)
    times, whole = (x for x in result.warning_details if x.kind == "late_times")
    flags, tau = result.flagged("szsz_tau"), result.problem.tau
    assert 0 < times.tau[0] == 40 - times.tau[1] and whole.tau is None
    assert np.array_equal(flags.all((1, 2, 3)), (tau >= times.tau[0]) & (tau <= times.tau[1])) and not flags[0].any()
    assert result.flagged("chi_af_z") is True and result.flagged("energy") is False
    cli.main(["report", str(path), "--json"])
    printed = json.loads(capsys.readouterr().out)
    assert printed["arrays"]["szsz_tau"]["flagged"] == flags.tolist() and printed["observables"]["chi_pair"]["flagged"]
    assert [line.split()[0] for line in str(result).splitlines() if "! late times" in line][0] == "chi_af_z"


def test_a_run_without_a_worm_chain_is_judged_more_strictly(tmp_path):
    path = shutil.copy(DATA / "format-2" / "gaps.h5", tmp_path)
    for result in (jaxqmc.load(path), jaxqmc.merge([path])):
        assert any(x.kind == "late_times" and "chi_af_z" in x.observables for x in result.warning_details)


@pytest.mark.slow
def test_the_susceptibility_of_a_ground_state_with_a_small_gap():
    options = ONE | {"chains": 8, "tau_points": 2, "tau_max": 1}
    result = jaxqmc.simulate(on_cell("anderson", 2, 4, 0.5), projection=160, sweeps=1200, **options)
    exact = exact_values(result.problem)
    assert exact["chi_af_z"] == pytest.approx(7.710, abs=1e-3) and not result.flagged("chi_af_z")
    assert_matches(result, exact, ["chi_af_z", "chi_af_x"])


@pytest.mark.slow
def test_a_susceptibility_far_from_its_limit_is_not_extrapolated_in_silence(caplog):
    options = ONE | {"chains": 8, "tau_points": 2, "tau_max": 1}
    result = jaxqmc.simulate(on_cell("anderson", 2, 4, 1, V=0.4), projection=24, sweeps=300, **options)
    chi, exact = result["chi_af_z"], exact_values(result.problem)["chi_af_z"]
    assert result.flagged("chi_af_z") and chi.bias_low < chi.mean - exact < chi.bias_high < -chi.mean / 2
    caplog.clear()
    limit = jaxqmc.extrapolate(result, "chi_af_z")
    assert "projection is too short to extrapolate" in caplog.text and abs(limit.mean - exact) < 2 * limit.error < 200


@pytest.mark.slow
def test_a_gap_below_which_a_faint_state_hides_is_an_upper_bound():
    result = jaxqmc.simulate(
        on_cell("anderson", 2, 2, 0.1), projection=60, sweeps=300, **ONE | {"chains": 8, "tau_points": 21}
    )
    # The fit's error decides whether the bound is withheld, or given with a warning.
    if "gap_up" in result:
        gap, exact = result["gap_up"], exact_values(result.problem)["gap_up"]
        (warning,) = (x for x in result.warning_details if x.kind == "upper_bound")
        assert gap.mean > exact + 2 * gap.error and warning.observables == ("gap_up",)
    else:
        assert "only from above" in result.withheld["gap_up"]


@pytest.mark.slow
@pytest.mark.parametrize("ensemble", [{"beta": 4.0}, {"projection": 8.0}], ids=str)
def test_a_large_lattice_walks_its_worm_chain_in_turn_and_resumes_exactly(ensemble, tmp_path):
    model, options = jaxqmc.Hubbard(jaxqmc.chain(66), U=4, t_down=0.5), ONE | ensemble | {"warmup": 8}
    whole = jaxqmc.simulate(model, sweeps=12, **options)
    jaxqmc.simulate(model, sweeps=5, out=tmp_path / "part.h5", **options)
    resumed = jaxqmc.resume(tmp_path / "part.h5", sweeps=7, workers=1)
    np.testing.assert_array_equal(resumed["szsz_tau"].mean, whole["szsz_tau"].mean)
    assert np.isfinite(whole["chi_af_z"].error)
