"""The error analysis, on series whose answers are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from jaxqmc.sampling.samples import Kind, Sample, control, named
from jaxqmc.statistics import Estimate
from jaxqmc.statistics.accumulator import Accumulator
from jaxqmc.statistics.analysis import Analysis
from jaxqmc.statistics.assumptions import common_trend
from jaxqmc.statistics.bins import Bins, OrderTable
from jaxqmc.statistics.blocks import Blocks, Resampler
from jaxqmc.statistics.diagnostics import diagnose
from jaxqmc.stored_names import parsed


def ar1(generator, tau, shape):
    """Unit variance, and the integrated autocorrelation time `tau` along the first axis."""
    rho = (2 * tau - 1) / (2 * tau + 1)
    kicks = generator.standard_normal(shape)
    kicks[1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], kicks, axis=0)


def accumulator_of(samples, order=None):
    shape = next(iter(samples.values())).shape[:2]
    order = np.zeros(shape, int) if order is None else order
    accumulator = Accumulator.sized(100, shape[1])
    accumulator.add(parsed(samples), order, order[..., None], {"weight": np.ones((*shape, 1))})
    return accumulator


def analyse(samples, observables=dict, order=None):
    """Samples named control_... are control variates, in the order given."""
    controls = [key for key in parsed(samples) if key.kind is Kind.CONTROL]
    return Analysis([accumulator_of(samples, order)], lambda means: observables(named(means)), 1e-11, controls)


def messages(*arguments):
    return [warning.message for warning in diagnose(*arguments)]


@pytest.fixture
def generator():
    return np.random.default_rng(1)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=8), st.sampled_from([2, 4, 8]))
def test_bins_do_not_depend_on_how_sweeps_arrive(sizes, capacity):
    generator = np.random.default_rng(sum(sizes))
    values = generator.standard_normal((sum(sizes), 2, 3))
    orders = generator.integers(5, 30, values.shape)
    whole, pieces, whole_table, pieces_table = (kind(capacity) for kind in (Bins, Bins, OrderTable, OrderTable))
    whole.add({"x": values})
    whole_table.add_at(orders, {"x": values})
    for part in np.split(np.arange(len(values)), np.cumsum(sizes)[:-1]):
        pieces.add({"x": values[part]})
        pieces_table.add_at(orders[part], {"x": values[part]})
    np.testing.assert_equal(vars(whole), vars(pieces))
    np.testing.assert_equal(vars(whole_table), vars(pieces_table))
    starts = np.arange(0, len(values), whole.length)
    assert len(starts) <= capacity and whole.counts.sum() == len(values)
    np.testing.assert_allclose(whole.sums["x"], np.add.reduceat(values, starts), atol=1e-12)
    by_order = np.bincount(orders.ravel(), values.ravel())[whole_table.orders]
    np.testing.assert_allclose(whole_table.sums["x"].sum(axis=0), by_order, atol=1e-12)


@given(st.integers(2, 700), st.integers(1, 5), st.floats(1, 50))
def test_no_sweep_is_thrown_away(sweeps, chains, length):
    values = np.random.default_rng(sweeps).standard_normal((sweeps, chains))
    blocks = Blocks.of([accumulator_of({"x": values}).bins], length)
    assert blocks.counts.sum() == values.size
    mean, _ = Resampler(blocks).jackknife(named)["x"]
    assert mean == pytest.approx(values.mean(), abs=1e-12)


def test_the_jackknife_of_a_mean_is_the_standard_error(generator):
    values = generator.standard_normal((40, 1))
    _, deviations = Resampler(Blocks.of([accumulator_of({"x": values}).bins], 1)).jackknife(named)["x"]
    assert np.linalg.norm(deviations) == pytest.approx(values.std(ddof=1) / np.sqrt(40))


@pytest.mark.parametrize(("tau", "sweeps", "chains"), [(1, 100, 2), (3, 1000, 1), (10, 500, 4), (2, 20, 64)], ids=str)
def test_intervals_cover(generator, tau, sweeps, chains):
    estimates, warnings = [], []
    for _ in range(40):
        analysis = analyse({f"x{i}": ar1(generator, tau, (sweeps, chains)) for i in range(10)})
        estimates += [analysis.estimates[f"x{i}"] for i in range(10)]
        warnings += messages(analysis)
    assert 0.92 <= np.mean([abs(x.mean) < 1.96 * x.error for x in estimates]) <= 0.98
    assert np.mean([x.error for x in estimates]) == pytest.approx(np.sqrt(2 * tau / sweeps / chains), rel=0.12)
    assert np.median([x.tau for x in estimates]) == pytest.approx(tau, rel=0.2)
    assert len(warnings) <= 1


def test_a_ratio_keeps_the_correlation_of_its_parts(generator):
    weight = 1 + 0.3 * ar1(generator, 2, (4000, 2))
    samples = {"weight": weight, "weighted": 3 * weight + 0.01 * generator.standard_normal(weight.shape)}
    ratio = analyse(samples, lambda means: {"ratio": means["weighted"] / means["weight"]}).estimates["ratio"]
    assert ratio.error == pytest.approx(0.01 / np.sqrt(8000), rel=0.15)
    assert abs(ratio.mean - 3) < 4 * ratio.error
    assert ratio.tau == pytest.approx(0.5, abs=0.1)


def test_a_weak_mode_slower_than_the_trace_widens_the_error(generator):
    shape = (100_000, 8)
    estimate = analyse({"x": ar1(generator, 0.5, shape) + 0.05 * ar1(generator, 1500, shape)}).estimates["x"]
    assert estimate.error == pytest.approx(np.sqrt((1 + 3000 * 0.05**2) / 800_000), rel=0.25)


def test_controls_cut_the_error_and_still_cover(generator):
    estimates = []
    for _ in range(40):
        shared = ar1(generator, 1, (400, 2))
        samples = {f"x{i}": 5 * shared + ar1(generator, 1, shared.shape) for i in range(10)}
        samples |= {"control_a": shared, "control_b": -2 * shared, "control_c": 0 * shared}
        analysis = analyse(samples)
        estimates += [analysis.estimates[f"x{i}"] for i in range(10)]
    assert 0.92 <= np.mean([abs(x.mean) < 1.96 * x.error for x in estimates]) <= 0.98
    assert np.mean([x.error for x in estimates]) == pytest.approx(np.sqrt(2 / 800), rel=0.1)


@pytest.mark.parametrize("tau", [0.5, 3])
def test_a_run_with_few_blocks_uses_many_controls_and_still_covers(generator, tau):
    """Its twenty or so blocks would afford four of the ten, and leave errors five times as large."""
    estimates = []
    for _ in range(40):
        noise, slow = ar1(generator, tau, (200, 1, 10)), ar1(generator, 3, (200, 1, 10))
        samples = {f"x{i}": 2 * noise.sum(-1) + slow[..., i] for i in range(10)}
        accumulator = accumulator_of(samples | {f"control_{i}": noise[..., i] for i in range(10)})
        analysis = Analysis(
            [accumulator], named, 1e-11, [control(str(i)) for i in range(10)], length=10, fit_pieces=True
        )
        estimates += [analysis.estimates[name] for name in samples]
    assert 0.92 <= np.mean([abs(x.mean) < 1.96 * x.error for x in estimates]) <= 0.98
    assert np.mean([x.error for x in estimates]) < 1.4 * np.sqrt(6 / 200)


@given(sweeps=st.integers(1, 700), chains=st.integers(1, 5), length=st.floats(1, 100), controls=st.integers(1, 16))
def test_no_piece_lies_in_two_blocks(sweeps, chains, length, controls):
    bins = [accumulator_of({"x": np.ones((sweeps, chains))}).bins]
    blocks = Blocks.of(bins, length)
    pieces = Blocks.of(bins, length, blocks.cuts_for([Sample("x")] * controls))
    assert set(np.cumsum(blocks.counts)) <= set(np.cumsum(pieces.counts)) and pieces.counts.sum() == sweeps * chains


def test_a_control_that_drifts_with_the_chains_does_not_hide_their_trend(generator):
    drift, noise = np.linspace(1, -1, 200)[:, None], generator.standard_normal((2, 200, 32))
    analysis = analyse({"x": 1 + drift + noise[0] + 0.3 * noise[1], "control_a": drift + noise[0]})
    assert analysis.estimates["x"].error < 0.01 and analysis.unsettled() == ["x"]
    assert [warning.kind for warning in diagnose(analysis)] == ["not_converged"]


def test_a_short_run_uses_the_first_controls_in_the_order_given_whatever_their_names(generator):
    """Sixteen blocks afford three controls."""
    useful, *useless = generator.standard_normal((4, 16, 1))
    others = {f"control_{name}": x for name, x in zip("abc", useless, strict=True)}
    x = {"x": useful + 0.01 * generator.standard_normal(useful.shape)}
    first, last = (
        analyse(samples) for samples in (x | {"control_z": useful} | others, x | others | {"control_z": useful})
    )
    assert first.estimates["x"].error < 0.01 and last.estimates["x"].error > 0.1


@pytest.mark.parametrize("size", [1e-16, 1e-7])
def test_a_control_that_is_only_rounding_error_is_ignored(generator, size):
    x = generator.standard_normal((1000, 1))
    estimate = analyse({"x": x, "control_a": size * (5 + x)}).estimates["x"]
    assert estimate.mean == pytest.approx(x.mean())


def test_a_constant_is_no_alarm_and_has_an_error_at_rounding_level(generator):
    noise = 1e-16 * generator.standard_cauchy((500, 2)).clip(-100, 100)
    analysis = analyse({"zero": 0 * noise, "third": 1 / 3 + noise + [0, 1e-15]})
    assert messages(analysis, lambda m: {"!": m[Sample("zero")]}) == []
    assert abs(analysis.estimates["third"].mean - 1 / 3) < analysis.estimates["third"].error < 1e-10
    assert 0 < analysis.estimates["zero"].error < 1e-12


@pytest.mark.parametrize(
    ("make", "kind", "concerned"),
    [
        (lambda g: ar1(g, 0.5, (20, 2)), "too_short", ()),
        (lambda g: ar1(g, 0.5, (1, 1)), "too_short", ()),
        (lambda g: ar1(g, 100, (600, 1)), "too_short", ()),
        (lambda g: ar1(g, 1, (500, 2)) + [0, 1.5], "not_converged", ()),
        (lambda g: ar1(g, 1, (1000, 1)) + np.linspace(0, 3, 1000)[:, None], "not_converged", ()),
        (lambda g: g.pareto(1.5, (4000, 2)), "heavy_tails", ("x",)),
        (lambda g: ar1(g, 1, (1000, 1)) + 500 * (np.arange(1000) == 77)[:, None], "rare_event", ("x",)),
    ],
)
def test_an_unreliable_run_says_so(generator, make, kind, concerned):
    assert (kind, concerned) in [(x.kind, x.observables) for x in diagnose(analyse({"x": make(generator)}))]


def test_a_narrow_peak_with_bounded_shoulders_is_no_heavy_tail(generator):
    values = generator.uniform(-1, 1, (1000, 1)) * np.where(generator.random((1000, 1)) < 0.05, 1, 0.01)
    analysis = analyse({"x": values})
    assert analysis.estimates["x"].tail_index > 2 and not messages(analysis)


def test_tail_index_and_r_hat_have_their_values(generator):
    shape = (8000, 2)
    estimates = analyse(
        {"heavy": generator.standard_t(1.5, shape), "apart": generator.standard_normal(shape) + [0, 2]}
    ).estimates
    assert estimates["heavy"].tail_index == pytest.approx(1.5, abs=0.3)
    assert estimates["heavy"].r_hat == pytest.approx(1, abs=0.01)
    assert estimates["apart"].r_hat == pytest.approx(np.sqrt(1 + 4 / 3), rel=0.02)


def test_a_check_warns_only_if_it_is_off_even_when_it_is_a_control(generator):
    noise = generator.standard_normal((1000, 1))
    noise -= noise.mean()
    for offset, expected in ((0.05, []), (0.16, ["off"])):
        analysis = analyse({"control_a": noise + offset})
        assert messages(analysis, lambda means: {"off": means[control("a")]}) == expected


def test_the_order_histogram_is_a_probability_with_binomial_errors(generator):
    order = 10 + generator.binomial(4, 0.5, (4000, 3))
    estimates = analyse({"x": np.ones(order.shape)}, order=order).estimates
    histogram, exact = estimates["order_histogram"], np.array([1, 4, 6, 4, 1]) / 16
    np.testing.assert_allclose(histogram.mean, np.bincount(order.ravel()) / order.size, atol=1e-14)
    np.testing.assert_allclose(histogram.error[10:], np.sqrt(exact * (1 - exact) / order.size), rtol=0.3)
    assert estimates["expansion_order"].mean == pytest.approx(order.mean())


def test_complex_arrays_and_scalars_made_from_them(generator):
    real, imaginary = ar1(generator, 2, (2000, 2, 3)), ar1(generator, 2, (2000, 2, 3))
    samples = {"z": real + 1j * imaginary, "x": real[..., 0]}
    estimates = analyse(samples, lambda m: {"x": m["x"], "imag": m["z"].imag, "first": m["z"].real[..., 0]}).estimates
    np.testing.assert_allclose(estimates["imag"].mean, imaginary.mean(axis=(0, 1)))
    assert estimates["first"].error == pytest.approx(estimates["x"].error)
    assert estimates["imag"].tau.shape == (3,)


def test_the_size_of_an_accumulator_is_bounded(generator):
    def size(sweeps):
        accumulator = accumulator_of({"x": generator.standard_normal((sweeps, 16))})
        return sum(
            x.size for part in (accumulator.bins.sums, accumulator.trace, accumulator.terms.sums) for x in part.values()
        )

    assert size(2048) == size(16 * 2048)
    assert Accumulator.sized(8 * 4 * 450**2, 2).bins.capacity == 8


def test_an_estimate_prints_two_digits_of_its_error():
    assert str(Estimate(-1.21034, 0.00123)) == "-1.2103 ± 0.0012"
    assert str(Estimate(0.25, 0.0)) == "0.25 ± 0"


@pytest.mark.parametrize(
    ("entry", "text"),
    [
        (lambda g: g.standard_normal((4000, 2)), None),
        (lambda g: g.pareto(1.3, (4000, 2)), "Heavy tails in x"),
        (lambda g: g.standard_normal((4000, 2)) + [0, 0.3], "disagree on x"),
    ],
)
def test_one_entry_of_an_array_raises_the_warnings_of_a_scalar(generator, entry, text):
    values = generator.standard_normal((4000, 2, 3, 4))
    values[..., 1, 2] = entry(generator)
    analysis = analyse({"x": values, "second": generator.standard_normal((4000, 2, 5))})
    assert [text in x.message and "second" not in x.message for x in diagnose(analysis)] == [True] * bool(text)


def test_a_count_of_rare_excitations_allows_for_one_more_and_does_not_warn(generator):
    accumulator = accumulator_of({"x": 1e-6 * generator.pareto(1.0, (2000, 1))})
    plain, counting = (Analysis([accumulator], named, 1e-11, quanta=quanta) for quanta in ({}, {"x": 10.0}))
    assert messages(plain) and plain.estimates["x"].error < 1e-3
    assert not messages(counting) and counting.estimates["x"].error == pytest.approx(10 / 2000, rel=0.03)


def test_a_control_makes_up_for_rare_events_that_a_run_has_missed(generator):
    """Both would be balanced by a rare jump of the same size, after which x has the mean 1."""
    shared, noise = 0.01 * generator.standard_normal((2, 400, 1))
    estimate = analyse({"x": 0.95 + shared + 0.1 * noise, "control_a": shared - 0.05}).estimates["x"]
    assert abs(estimate.mean - 1) < 4 * estimate.error < 0.01


@pytest.mark.parametrize(("chains", "sweeps"), [(32, 200), (512, 24)])
def test_chains_that_drift_together_have_not_converged(generator, chains, sweeps):
    values = ar1(generator, 2, (sweeps, chains)) / np.sqrt(generator.chisquare(3, (sweeps, chains)))
    drifting = analyse({"x": values + np.linspace(0.4, 0, sweeps)[:, None]})
    assert drifting.estimates["x"].r_hat < 1.2 and "not_converged" in [x.kind for x in diagnose(drifting)]
    assert "not_converged" not in [x.kind for x in diagnose(analyse({"x": values}))]


@pytest.mark.parametrize(("chains", "tau"), [(6, 1), (32, 100)])
def test_the_chance_of_a_common_trend_is_uniform_for_any_autocorrelation(generator, chains, tau):
    chances = np.array([common_trend([np.exp(ar1(generator, tau, (64, chains)))]) for _ in range(2000)])
    assert abs(np.mean(chances < 0.05) - 0.05) < 4 * np.sqrt(0.05 * 0.95 / len(chances))
