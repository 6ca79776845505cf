"""The collapse fit. Most sets have 65 to 128 points, so that they share one compilation."""

import math
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.special import gammaln

from jaxqmc import InputError, plots
from jaxqmc.scaling import Data, fit, read_table
from jaxqmc.scaling.fitting import candidate
from jaxqmc.scaling.fitting.optimiser import minimise

PUBLIC = Path(__file__).resolve().parents[3] / "shared" / "reference"
ISING, PERCOLATION = PUBLIC / "scaling", PUBLIC / "percolation"
TRUTH = {"critical_point": 1.481, "nu": 0.84, "exponent": 1.395}


def rising(u):
    return 0.3 + np.logaddexp(0, 0.6 * u) ** 1.17


def falling(u):
    return 2 - np.tanh(0.2 * u)


def synthetic(shape=rising, *, sizes=(6, 9, 12, 15), count=20, exponent=1.395, noise=0.01, factor=None, seed=0):
    """Each size has its own values of x. `factor(L, x)` plants a correction."""
    rng = np.random.default_rng(seed)
    size = np.repeat(sizes, count).astype(float)
    x = np.tile(np.linspace(1.3, 1.65, count), len(sizes)) + rng.uniform(-0.005, 0.005, len(size))
    y = size**-exponent * shape(size ** (1 / 0.84) * (x - 1.481)) * (factor(size, x) if factor else 1)
    return Data(size, x, y * (1 + noise * rng.standard_normal(len(y))), noise * y)


def assert_recovers(result, largest_errors, truth=TRUTH):
    for (name, value), largest in zip(truth.items(), largest_errors, strict=True):
        assert 0 < result[name].error < largest, name
        assert abs(result[name].value - value) < 3.5 * result[name].error, name


def mentions(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def plain():
    return fit(synthetic())


def test_recovers_the_truth_without_hints(plain):
    assert_recovers(plain, (0.005, 0.015, 0.025))
    assert 0.6 < plain.chi2_per_dof < 1.4
    assert plain.warnings == ()
    assert not jax.config.jax_enable_x64


def test_hessian_and_bootstrap_agree(plain):
    errors = np.sqrt(np.diag(plain.hessian_covariance))
    np.testing.assert_allclose(plain.samples.std(axis=0), errors, rtol=0.2)
    correlation = plain.hessian_covariance / np.outer(errors, errors)
    np.testing.assert_allclose(np.corrcoef(plain.samples.T), correlation, atol=0.15)
    assert abs(correlation[0, 2]) > 0.9


def test_derivatives_of_the_loss_match_finite_differences(plain, x64):
    def loss(values):
        return plain.loss(dict(zip(plain.parameters, values, strict=True)))

    best = np.array([p.value for p in plain.parameters.values()])
    steps = 1e-5 * np.eye(3)
    assert loss(best) == pytest.approx(plain.chi2, rel=1e-9)
    away = best + [0.01, -0.03, 0.02]
    differences = [(loss(away + h) - loss(away - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(jax.grad(loss)(away), differences, rtol=1e-5)
    curvature = [
        [loss(best + h + k) - loss(best + h - k) - loss(best - h + k) + loss(best - h - k) for h in steps]
        for k in steps
    ]
    expected = 2 * np.linalg.inv(np.array(curvature) / 4e-10) * max(1, plain.chi2_per_dof)
    np.testing.assert_allclose(plain.hessian_covariance, expected, rtol=2e-3)


def test_the_loss_serves_single_precision_callers(plain):
    def loss(nu):
        return plain.loss({"nu": nu})

    slope = jax.jit(jax.grad(loss))(0.9)
    assert slope.dtype == np.float32
    assert float(slope) == pytest.approx(float(loss(0.901) - loss(0.899)) / 0.002, rel=1e-3)


def test_the_scaling_function_is_the_planted_one(plain):
    u = np.linspace(-3, 3, 7)
    np.testing.assert_allclose(plain.scaling_function(u), rising(u), rtol=0.1)
    assert np.isnan(plain.scaling_function(100.0))
    points = plain.collapsed()
    pulls = (points.y - plain.scaling_function(points.u)) / points.error
    np.testing.assert_allclose(pulls, points.residuals, atol=1e-6)


def test_the_stability_table_varies_size_and_window(plain):
    (chosen,) = (row for row in plain.stability if row.chosen)
    assert (chosen.points, chosen.parameters["nu"].value) == (80, plain["nu"].value)
    assert {row.min_size for row in plain.stability} == {6, 9, 12}
    assert min(row.window for row in plain.stability) < chosen.window / 4


def test_the_plot_shows_every_residual(plain):
    raw, _, residuals = plots.collapse(plain).axes
    assert [text.get_text() for text in raw.get_legend().get_texts()] == [
        "L = 6",
        "L = 9",
        "L = 12",
        "L = 15",
    ]
    drawn = np.concatenate([line.get_ydata() for line in residuals.lines[:4]])
    assert np.sum(drawn**2) == pytest.approx(plain.chi2)


def test_units_and_the_order_of_rows_do_not_matter(plain):
    data = plain.data[0]
    other = fit(
        Data(data.size[::-1], 5 - 1e-4 * data.x[::-1], -1e9 * data.y[::-1], 1e9 * data.error[::-1]),
        bootstrap=0,
    )
    assert (5 - other["critical_point"].value) * 1e4 == pytest.approx(plain["critical_point"].value, abs=1e-6)
    assert other["nu"].value == pytest.approx(plain["nu"].value, abs=1e-6)


def test_fixed_parameters_and_given_cuts_are_obeyed():
    data = synthetic()
    result = fit(data, fixed={"nu": 0.84}, x_range=(1.32, 2), window=(-5, 2), min_size=9, bootstrap=0)
    assert (result["nu"].value, result["nu"].error) == (0.84, 0)
    assert_recovers(result, (0.01, 0.1), {"critical_point": 1.481, "exponent": 1.395})
    points = result.collapsed()
    np.testing.assert_array_equal(points.used, (data.size >= 9) & (data.x >= 1.32) & (points.u <= 2))


def test_wide_data_are_narrowed_to_where_they_scale():
    """The exact magnetisation of the infinite-range Ising model: T_c = 1, ν = 2 and exponent 1/4."""

    def magnetisation(spins, temperature):
        up = np.arange(spins + 1)
        m = 2 * up / spins - 1
        log_weight = spins * m**2 / (2 * temperature) - gammaln(up + 1) - gammaln(spins - up + 1)
        return np.average(np.abs(m), weights=np.exp(log_weight - log_weight.max()))

    size, x = (grid.ravel() for grid in np.meshgrid([200, 400, 800, 1600], np.linspace(0.4, 2, 31)))
    y = np.vectorize(magnetisation)(size, x)
    result = fit(Data(size, x, np.random.default_rng(0).normal(y, 0.003 * y), 0.003 * y), bootstrap=32)
    assert_recovers(result, (0.003, 0.15, 0.015), {"critical_point": 1, "nu": 2, "exponent": 0.25})
    assert mentions(result, "of 124 points were left out")


@pytest.mark.parametrize(
    ("shape", "noise", "largest_errors"),
    [
        (lambda u: 1 / (1 + (u - 1) ** 2), 1e-5, (3e-6, 4e-5, 5e-5)),
        (lambda u: np.exp(-np.logaddexp(0, 4 * u)), 0.02, (0.0007, 0.006, 0.02)),
    ],
    ids=["precise peak", "seven decades"],
)
def test_other_shapes(shape, noise, largest_errors):
    assert_recovers(fit(synthetic(shape, noise=noise), bootstrap=0), largest_errors)


def test_understated_errors_are_flagged_and_scaled_up(plain):
    data = plain.data[0]
    result = fit(Data(data.size, data.x, data.y, data.error / 2.5), bootstrap=0)
    assert mentions(result, "poor fit")
    assert result["nu"].error > 0.8 * plain["nu"].error


def test_data_without_a_transition_are_flagged():
    assert mentions(fit(synthetic(np.ones_like, exponent=0), bootstrap=32), "nu is undetermined")


@pytest.mark.parametrize("seed", range(6))
def test_a_narrow_window_does_not_hide_a_correction(seed):
    rng = np.random.default_rng(seed)
    size = np.repeat([10.0, 20.0, 40.0], 31)
    u = np.tile(np.linspace(-3, 3, 31), 3) + rng.uniform(-0.05, 0.05, 93)
    y = rng.normal((6 + u) * (1 + 1.5 / size), 0.05)
    result = fit(Data(size, 1 + u / size, y, np.full(93, 0.08), dimensionless=True), bootstrap=0)
    assert result.collapsed().used.all()
    assert mentions(result, "trend in L")
    for name, largest, corrected in (("critical_point", 0.03, 0.01), ("nu", 0.15, 0.1)):
        assert abs(result[name].value - 1) < 2 * result[name].error < 2 * largest
        assert abs(result.with_correction[name].value - 1) < 2 * result.with_correction[name].error < 2 * corrected


def test_a_correction_that_does_not_show_is_allowed_for():
    result = fit(synthetic(factor=lambda size, x: 1 + 1 / size), bootstrap=0)
    assert result["exponent"].value - 1.395 > 3 * result["exponent"].error
    assert_recovers(result.with_correction, (0.02, 0.1, 0.3))
    assert result.to_dict()["with_correction"]["nu"]["value"] == result.with_correction["nu"].value
    assert f"exponent = {result.with_correction['exponent']}" in result.caveat and result.caveat in repr(result)


@pytest.mark.parametrize("seed", range(3))
def test_a_correction_does_not_determine_what_the_fit_leaves_open(seed):
    result = fit(synthetic(falling, count=6, noise=0.1, seed=seed), bootstrap=0)
    for name, x in result.with_correction.items():
        assert np.hypot(x.error, x.value - result[name].value) >= result[name].error * (1 - 1e-9), name


def test_overstated_errors_that_could_hide_a_correction_make_it_a_warning():
    data = synthetic(factor=lambda size, x: 1 + 1 / size, noise=0.005)
    result = fit(Data(data.size, data.x, data.y, 2 * data.error), bootstrap=0)
    assert result["exponent"].value - 1.395 > 3 * result["exponent"].error
    assert "exponent" in result.caveat and result.caveat in result.warnings


def test_biases_that_add_up_are_flagged(plain):
    data = plain.data[0]
    growing = 2 * data.error * np.log(data.size / 6)
    moved = fit(Data(data.size, data.x, data.y + growing, data.error, bias=growing), bootstrap=0)
    (warning,) = moved.warnings
    predicted = float(re.search(r"exponent by (\S+)", warning)[1])
    assert predicted == pytest.approx(moved["exponent"].value - plain["exponent"].value, rel=0.1)
    harmless = np.where(data.size == 6, np.nan, growing / 10)
    assert fit(Data(data.size, data.x, data.y, data.error, bias=harmless), bootstrap=0).warnings == ()


def test_with_every_parameter_fixed_only_the_form_is_tested():
    result = fit(synthetic(), fixed=TRUTH, bootstrap=0)
    assert 0.6 < result.chi2_per_dof < 1.4
    assert result.warnings == ()


def test_the_fit_runs_on_the_cpu_and_leaves_the_settings_alone(monkeypatch):
    seen = set()

    def watched(*arguments):
        seen.add((jax.config.jax_default_device.platform, jax.config.jax_enable_x64))
        return minimise(*arguments)

    monkeypatch.setattr(candidate, "minimise", watched)
    with jax.default_device("gpu"):
        fit(synthetic(), bootstrap=0)
        assert (jax.config.jax_default_device, jax.config.jax_enable_x64) == ("gpu", False)
    assert seen == {("cpu", True)}


def test_a_planted_correction_is_recovered():
    data = synthetic(sizes=(6, 9, 12, 18, 24, 36), count=10, noise=0.001, factor=lambda size, x: 1 + 1 / size)
    result = fit(data, correction=True, bootstrap=0)
    assert_recovers(result, (0.001, 0.007, 0.045, 0.2), TRUTH | {"omega": 1})
    points = result.collapsed()
    pulls = (points.y - result.scaling_function(points.u)) / points.error
    np.testing.assert_allclose(pulls[points.used], points.residuals[points.used], atol=1e-5)


def test_a_joint_fit_shares_parameters_and_resamples_jointly():
    first = synthetic(count=8)
    u = first.size ** (1 / 0.84) * (first.x - 1.481)
    ratio = Data(
        first.size,
        first.x,
        np.random.default_rng(1).normal(falling(u), 0.005),
        0.005 + 0 * u,
        name="binder",
        dimensionless=True,
    )
    result = fit([ratio, first], bootstrap=64)
    assert_recovers(result, (0.001, 0.015, 0.01))
    assert list(result.parameters) == ["critical_point", "nu", "exponent_binder", "exponent"]
    assert result["exponent_binder"].error == 0

    # Two copies of one observable hold no more than one does, and both kinds of bootstrap must see it.
    replicas = np.random.default_rng(2).normal(first.y, first.error, (128, len(first)))
    for given in (replicas, None):
        copies = [Data(first.size, first.x, first.y, first.error, name=name, replicas=given) for name in "ab"]
        twice = fit(copies, bootstrap=128)
        assert twice["nu"].error / math.sqrt(twice.hessian_covariance[1, 1]) == pytest.approx(2**0.5, rel=0.2)
        assert np.corrcoef(twice.samples[:, 2], twice.samples[:, 3])[0, 1] > 0.999


def test_each_observable_of_a_joint_fit_has_its_own_window():
    good = synthetic(falling, count=8, exponent=0, noise=0.002)
    spoilt = synthetic(count=8, factor=lambda size, x: 1 + 0.3 * (size**1.19 * abs(x - 1.481) > 2.5), seed=1)
    ratio = Data(good.size, good.x, good.y, good.error, name="binder", dimensionless=True)
    result = fit([ratio, spoilt], bootstrap=0)
    assert result.collapsed("binder").used.all()
    assert 16 <= result.collapsed("y").used.sum() < 32
    assert_recovers(result, (0.0012, 0.017, 0.012))


def test_the_bootstrap_uses_the_given_replicas(plain):
    data = plain.data[0]
    replicas = np.random.default_rng(3).normal(data.y, 2 * data.error, (64, len(data)))
    result = fit(Data(data.size, data.x, data.y, data.error, replicas=replicas))
    assert len(result.samples) == 64
    assert result["nu"].error / plain["nu"].error == pytest.approx(2, rel=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"nuu": 1}}, "did you mean 'nu'"),
        ({"fixed": {"nu": -1}}, "nu must be positive"),
        ({"fixed": {"omega": 1}}, "only in a fit with the correction"),
        ({"min_size": 15}, "1 size"),
        ({"x_range": (2, 1)}, "low < high"),
        ({"x_range": (1.29, 1.31)}, "no size of y has more than one point"),
        ({"window": -1}, "positive number"),
        ({"bootstrap": 3}, "at least 20"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(synthetic(), **options)


def test_bad_points_are_refused():
    with pytest.raises(InputError, match="point 1: y is NaN"):
        Data([4, 8], [0, 1], [1, math.nan], [1, 1])
    with pytest.raises(InputError, match="one length"):
        Data([4, 8], [0, 1], [1], [1, 1])
    with pytest.raises(InputError, match="too few"):
        fit(Data([4, 4, 8, 8], [0, 1, 0, 1], [1, 2, 0, 3], [1, 1, 1, 1]))


@pytest.mark.skipif(not ISING.is_dir(), reason="Kenji Harada's Ising data are not beside the project")
@pytest.mark.parametrize(
    ("observable", "expected"),
    [
        ("B", {"critical_point": (0.4406868, 2e-5), "nu": (1, 0.006)}),
        ("M", {"exponent": (0.125, 0.01)}),
        ("X", {"exponent": (-1.75, 0.03)}),
    ],
)
def test_the_ising_model(observable, expected):
    result = fit(read_table(ISING / f"ising-square-{observable}.dat"), bootstrap=64)
    for name, (value, tolerance) in expected.items():
        assert abs(result[name].value - value) < min(tolerance, 3.5 * result[name].error)
        assert result[name].error < tolerance / 2


@pytest.mark.slow
@pytest.mark.skipif(not ISING.is_dir(), reason="Kenji Harada's Ising data are not beside the project")
def test_a_joint_fit_of_the_ising_model_is_about_as_good_as_the_best_alone():
    data = [read_table(ISING / f"ising-square-{name}.dat", name=name) for name in "BMX"]
    alone = fit(data[0], bootstrap=64)
    truth = {"critical_point": 0.4406868, "nu": 1, "exponent_M": 0.125, "exponent_X": -1.75}
    largest = (2 * alone["critical_point"].error, 2 * alone["nu"].error, 0.002, 0.025)
    assert_recovers(fit(data, bootstrap=64), largest, truth)


@pytest.mark.slow
@pytest.mark.skipif(not PERCOLATION.is_dir(), reason="Oliver Melchert's percolation data are not beside the project")
def test_percolation_keeps_the_points_that_scale():
    result = fit(read_table([PERCOLATION / f"orderParam_L{size}.dat" for size in (128, 256, 512)]), bootstrap=64)
    assert result.collapsed().used.sum() >= 69
    assert_recovers(result, (4e-4, 0.025, 0.005), {"critical_point": 0.592746, "nu": 4 / 3, "exponent": 5 / 48})


@pytest.mark.slow
def test_intervals_cover_with_a_free_omega():
    def draw(seed):
        sizes = (6, 9, 12, 15, 18, 24, 36)
        return synthetic(sizes=sizes, count=8, noise=0.002, factor=lambda size, x: 1 + 1 / size, seed=seed)

    found = [fit(draw(seed), correction=True, bootstrap=0)["critical_point"] for seed in range(60)]
    assert 0.7 < np.sqrt(np.mean([((x.value - 1.481) / x.error) ** 2 for x in found])) < 1.2
    assert np.median([x.error for x in found]) < 0.001


@pytest.mark.slow
def test_intervals_cover():
    results = [fit(synthetic(count=8, seed=seed), bootstrap=128, seed=seed) for seed in range(200)]
    for name, value in TRUTH.items():
        pulls = np.array([abs(result[name].value - value) / result[name].error for result in results])
        assert 0.60 < np.mean(pulls < 1) < 0.78, name
        assert 0.91 < np.mean(pulls < 1.96) < 0.99, name
