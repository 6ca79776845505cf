"""Ground states say how far they are from converged, and can choose or extrapolate their projection."""

import csv
import io
import json
import shutil
from functools import partial

import numpy as np
import pytest
import toy
from reference import DATA

import jaxqmc
from jaxqmc import studies
from jaxqmc.cli import main
from jaxqmc.models.problem import Problem
from jaxqmc.projection import bias
from jaxqmc.projection.decay import Decay, around
from jaxqmc.results import extrapolation, queries
from jaxqmc.runs import auxiliary

# The heavy spin orders only through an exchange of 1/2.
SLOW = jaxqmc.Hubbard(jaxqmc.chain(4), U=4.0, t_down=0.1)
run = partial(jaxqmc.simulate, SLOW, workers=1, chains=1)


@pytest.fixture(scope="module")
def truth():
    return jaxqmc.simulate(SLOW, projection=1, method="exact")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("projections")
    for length in (6, 20, 48):
        run(projection=length, sweeps=3000, out=folder / f"{length}.h5")
    return [str(folder / f"{length}.h5") for length in (6, 20, 48)]


def complaints(result):
    return [x.message for x in result.warning_details if x.kind == "short_projection"]


def test_the_limit_of_a_noisy_decay_is_covered():
    generator, lengths, errors = np.random.default_rng(0), np.array([1, 0.5, 0.25]), np.array([0.002, 0.005, 0.005])
    pulls, sizes = [], []
    for rate in 6 * np.exp(0.6 * generator.standard_normal(100)):
        means = generator.normal(1 - 0.3 * np.exp(-rate * lengths), errors)
        mean, error = Decay(lengths, means, errors, around(6)).limit()
        pulls.append((mean - 1) / error)
        sizes.append(error)
    assert np.mean(np.abs(pulls) < 1.96) >= 0.92 and np.median(sizes) < 2 * errors[1]


def test_precise_points_overrule_a_wrong_guess_of_the_rate():
    lengths = np.array([1, 0.5, 0.25])
    decay = Decay(lengths, 1 - 0.3 * np.exp(-2 * lengths), np.full(3, 1e-3), around(100))
    assert decay.bias() == pytest.approx(-0.3 * np.exp(-2), rel=0.6)


def test_the_range_of_a_bias_holds_the_truth_where_its_median_is_far_too_large():
    """Honeycomb 6 at U = 1.5 and t↓ = 0.15. Long projections give 2.12, so the true bias at 40 is −0.11."""
    problem = Problem(jaxqmc.Hubbard(jaxqmc.honeycomb(6), U=1.5, t_down=0.15), projection=40.0)
    series = bias.ProjectionSeries(*np.array([[40, 20, 10], [2.012, 1.598, 1.091], [0.049, 0.088, 0.128]]))
    found, (warning,) = bias.assess(problem, {"s_af_z": series}, {}, {"s_af_z": jaxqmc.Estimate(2.012, 0.049)})
    order = found["s_af_z"]
    assert -3 < order.bias_low < order.bias < -0.3 and -0.11 < order.bias_high < 0
    assert f"may bias s_af_z = {order} by {order.bias_low:.3f} to {order.bias_high:.3f}" in warning.message


def test_the_noise_of_the_short_chains_seldom_warns():
    """Twelve scalars without any bias, where the prior expects a slow convergence. Each error is itself noisy."""
    problem = Problem(jaxqmc.Hubbard(jaxqmc.honeycomb(6), U=1.5, t_down=0.15), projection=30.0)
    generator, errors, warned = np.random.default_rng(0), np.array([0.01, 0.025, 0.025]), 0
    for _ in range(60):
        names = ["s_af_z", *(f"other_{k}" for k in range(11))]
        means = {name: 1 + errors * generator.standard_t(15, 3) for name in names}
        series = {name: bias.ProjectionSeries(30 / np.array([1, 2, 4]), x, errors) for name, x in means.items()}
        warned += len(bias.assess(problem, series, {}, {n: jaxqmc.Estimate(x[0], 0.01) for n, x in means.items()})[1])
    # The threshold lets 10% of the order parameter's noise through. With no threshold, 33 of these would warn.
    assert warned <= 12


@pytest.mark.slow
@pytest.mark.platforms
def test_a_short_projection_warns_with_its_bias_and_an_ample_one_does_not(files, truth):
    short, _, ample = map(jaxqmc.load, files)
    off = short["s_af_z"].mean - truth["s_af_z"].mean
    assert off < -10 * short["s_af_z"].error
    # This far from the limit the three lengths lie on a line, which bounds the bias from below only.
    assert short["s_af_z"].bias < off / 2 and short["s_af_z"].bias_low < off < short["s_af_z"].bias_high < 0
    assert " to " in next(line for line in str(short).splitlines() if line.startswith("s_af_z"))
    (text,) = complaints(short)
    assert float(text.split("projection of ")[1].split()[0]) >= 20
    assert abs(ample["s_af_z"].mean - truth["s_af_z"].mean) < 4 * ample["s_af_z"].error < 0.02
    assert not complaints(ample) and abs(ample["s_af_z"].bias) < ample["s_af_z"].error


@pytest.mark.slow
@pytest.mark.platforms
def test_the_bias_and_the_warning_reach_json_and_csv(files, capsys):
    assert main(["report", *files, "--csv"]) == 0
    short, _, ample = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert main(["report", files[0], "--json"]) == 0
    assert float(short["m2_bias"]) == json.loads(capsys.readouterr().out)["observables"]["m2"]["bias"] < 0
    assert "projection is too short" in short["warnings"] and "projection is too short" not in ample["warnings"]


@pytest.mark.slow
@pytest.mark.platforms
def test_short_projections_extrapolate_to_the_exact_value(files, truth, tmp_path, capsys):
    figure = tmp_path / "limit.png"
    assert main(["extrapolate", *files[:2], "--observable", "s_af_z", "--json", "--plot", str(figure)]) == 0
    limit = json.loads(capsys.readouterr().out)
    assert abs(limit["mean"] - truth["s_af_z"].mean) < 3 * limit["error"] < 0.06 and figure.stat().st_size
    with pytest.raises(jaxqmc.InputError, match="twice"):
        jaxqmc.extrapolate([jaxqmc.load(files[0])] * 2, "s_af_z")
    with pytest.raises(jaxqmc.InputError, match="projection alone, but U"):
        jaxqmc.extrapolate([jaxqmc.load(files[0]), jaxqmc.load(DATA / "release-0.1" / "projector.h5")], "s_af_z")


@pytest.mark.slow
@pytest.mark.platforms
def test_an_automatic_run_is_the_run_of_the_length_that_it_reports(truth, tmp_path, monkeypatch):
    path, beside = tmp_path / "auto.h5", auxiliary.run_beside
    with monkeypatch.context() as patch:
        patch.setattr(auxiliary, "run_beside", lambda *arguments: beside(*arguments) and None)
        stopped = run(projection="auto", sweeps=400, out=path)
    assert not stopped.finished and "choosing its projection" in jaxqmc.load(path).warnings[0]
    result = jaxqmc.resume(path, workers=1)
    length = result.to_dict()["parameters"]["projection"]
    assert result.finished and length >= 30 and not complaints(result)
    assert abs(result["s_af_z"].mean - truth["s_af_z"].mean) < 4 * result["s_af_z"].error < 0.05
    toy.assert_same_bins(result, run(projection=length, sweeps=400))
    assert run(projection="auto", sweeps=450, out=path, resume=True).sweeps == 450
    with pytest.raises(jaxqmc.InputError, match="projection is auto"):
        run(projection=length, sweeps=500, out=path, resume=True)


@pytest.mark.slow
@pytest.mark.platforms
def test_automatic_runs_of_different_lengths_merge_and_reweight(truth):
    def automatic(U, length, seed):
        model = jaxqmc.Hubbard(SLOW.lattice, U, t_down=0.1)
        result = jaxqmc.simulate(model, projection=length, seed=seed, sweeps=600, workers=1, chains=1)
        result._run.automatic = True
        return result

    merged = jaxqmc.merge([automatic(4.0, 40, 1), automatic(4.0, 48, 2)])
    assert merged.problem.projection == 40 and "expansion_order" in merged.withheld and not merged.warnings
    assert abs(merged["s_af_z"].mean - truth["s_af_z"].mean) < 4 * merged["s_af_z"].error < 0.02
    curve = jaxqmc.reweight([merged, automatic(4.6, 45, 1)], "double_occupancy")
    low, middle, high = (
        jaxqmc.simulate(jaxqmc.Hubbard(SLOW.lattice, U, t_down=0.1), projection=1, method="exact")["double_occupancy"]
        for U in (4.29, 4.3, 4.31)
    )
    value, slope = curve.estimate(4.3), curve.derivative(4.3)
    assert abs(value.mean - middle.mean) < 4 * value.error < 0.01
    assert abs(slope.mean - (high.mean - low.mean) / 0.02) < 4 * slope.error < 0.06


def test_a_study_runs_automatic_points_once(tmp_path):
    study = {"lattice": "chain", "size": 4, "U": 4, "t_down": 0.1, "projection": "auto", "sweeps": 100}
    study |= {"workers": 1, "chains": 1, "out": tmp_path}
    (result,) = jaxqmc.scan(study)
    (status,) = studies.status(study)
    assert status.state == "finished" and status.result.problem.projection == result.problem.projection >= 30


def test_a_ground_state_of_format_1_warns_until_it_is_resumed(tmp_path):
    path = shutil.copy(DATA / "release-0.1" / "projector.h5", tmp_path)
    assert bias.UNCHECKED in jaxqmc.load(path).warning_details
    barely = jaxqmc.resume(path, sweeps=2, workers=1)
    assert bias.UNCHECKED in barely.warning_details and np.isnan(barely["s_af_z"].bias)
    resumed = jaxqmc.resume(path, sweeps=200, workers=1)
    assert bias.UNCHECKED not in resumed.warning_details and np.isfinite(resumed["s_af_z"].bias)


@pytest.mark.slow
def test_a_short_warm_up_fills_the_ends_of_a_long_projection():
    """The order follows from the double occupancy at the centre. Eight walks to the ends leave it 8% short."""
    model, length = jaxqmc.Hubbard(jaxqmc.honeycomb(6), U=1.5, t_down=0.15), 384
    result = jaxqmc.simulate(model, projection=length, warmup=24, sweeps=48, workers=1, chains=1)
    density = result.settings["gamma"] + model.U * (0.5 - result["double_occupancy"].mean)
    assert model.U * result["double_occupancy"].error < 0.02 * density
    assert result.warmup[0][-6:].mean() == pytest.approx(density * length * model.lattice.n_sites, rel=0.04)


def test_a_series_that_turns_round_is_not_extrapolated(monkeypatch):
    """These are values of a structure factor whose limit is 16.135, and of an observable that vanishes."""
    stored = jaxqmc.load(DATA / "format-3" / "projector.h5")

    def extrapolated(means, error):
        series = bias.ProjectionSeries(np.array([3.0, 1.5, 0.75]), np.array(means), np.full(3, error))
        monkeypatch.setattr(queries, "by_projection", lambda *_: series)
        stored._summary.estimates["m2"] = jaxqmc.Estimate(means[0], error)
        return extrapolation.with_warnings(stored, "m2")

    limit, (warning,) = extrapolated([16.47, 17.38, 16.93], 0.06)
    assert (limit.mean, limit.error) == pytest.approx((16.47, 0.91)) and "single decay" in warning
    limit, warnings = extrapolated([0.0] * 3, 1e-13)
    assert abs(limit.mean) < limit.error < 1e-11 and not warnings
