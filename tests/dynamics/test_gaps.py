"""Gaps from noisy correlations whose spectra are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import DATA, MORE, assert_agrees, assert_matches, label, problem_of

import jaxqmc
from jaxqmc.dynamics import gaps
from jaxqmc.dynamics.exponentials import slowest_rate
from jaxqmc.dynamics.shells import shells
from jaxqmc.exact import poles, solve
from jaxqmc.models.pairs import pairs_of
from jaxqmc.models.problem import Problem
from jaxqmc.results import tables

GROUND = [case for case in MORE if not case["beta"]]
TAU = np.linspace(0, 10, 41)


def noisy(rates, weights, noise, blocks, random):
    """As in the sampler, the noise is small at τ = 0, then about constant, and correlated between times."""
    exact, size = np.exp(-np.outer(TAU, rates)) @ weights, np.sqrt(1.02 - np.exp(-2 * TAU))
    factor = size[:, None] * np.linalg.cholesky(np.exp(-np.abs(TAU - TAU[:, None])))
    samples = exact + exact[0] * noise * np.sqrt(blocks) * random.standard_normal((blocks, len(TAU))) @ factor.T
    mean = samples.mean(axis=0)
    return TAU[1], mean, (samples - mean) / np.sqrt(blocks * (blocks - 1)), blocks - 1


@pytest.fixture(scope="module")
def exact_spectra():
    """The rates and weights of the three correlations of each reference ground state."""
    found = []
    for problem in map(problem_of, GROUND):
        model, order = problem.model, "szsz" if problem.model.U > 0 else "density_correlation"
        pairs, lines = pairs_of(model.lattice), poles(problem, ["green_up", "green_down", order])
        for spin, (rates, matrices) in enumerate(lines.values()):
            weights = shells(model, spin)[0].weights / pairs.counts if spin < 2 else pairs.staggered / pairs.counts
            weights = np.tensordot(matrices, weights.ravel()[pairs.index])
            found.append((rates[weights > 1e-10], weights[weights > 1e-10]))
    return found


@pytest.mark.parametrize(("blocks", "noise", "bound"), [(40, 0.01, 0.4), (200, 0.003, 0.15)])
def test_the_errors_cover_the_gaps_of_exact_spectra(exact_spectra, blocks, noise, bound):
    random, scores = np.random.default_rng(0), []
    for rates, weights in exact_spectra:
        fits = [slowest_rate(*noisy(rates, weights, noise, blocks, random)) for _ in range(25)]
        assert np.median([fit.error for fit in fits]) < bound * rates[0]
        scores += [abs(fit.mean - rates[0]) / fit.error for fit in fits]
    assert 0.92 <= np.mean(np.array(scores) < 1.96) <= 0.98 and max(scores) < 4


@pytest.mark.parametrize("noise", [1e-3, 1e-4, 1e-6])
def test_a_faint_lowest_state_is_found_once_it_clears_the_noise(noise):
    fit = slowest_rate(*noisy([0.22, 3.5], [0.0015, 0.09], noise, 200, np.random.default_rng(0)))
    # With more noise the error bar still tells the faint state from the bright one, but no longer from zero.
    assert_matches({"rate": fit}, {"rate": 0.22}, ["rate"], rough=["rate"], unresolved=["rate"] * (noise > 1e-6))


@settings(max_examples=10)
@given(st.floats(0.05, 1), st.floats(0.1, 10), st.floats(1e-3, 1e3))
def test_a_rate_follows_the_units(rate, stretch, scale):
    step, mean, deviations, freedom = noisy([rate, rate + 2], [1, 1], 0.01, 100, np.random.default_rng(1))
    plain, scaled = (slowest_rate(step * a, mean * b, deviations * b, freedom) for a, b in ((1, 1), (stretch, scale)))
    assert (stretch * scaled.mean, stretch * scaled.error) == pytest.approx((plain.mean, plain.error), rel=1e-4)


@settings(max_examples=60)
@given(st.integers(2, 41), st.integers(2, 60), st.floats(-0.2, 8), st.sampled_from([0, 1e-9, 1e-3, 0.1, 10, np.nan]))
def test_any_data_give_a_finite_rate_or_none(times, blocks, rate, noise):
    step, mean, deviations, freedom = noisy([rate], [1], noise, blocks, np.random.default_rng(3))
    fit = slowest_rate(step, mean[:times], deviations[:, :times], freedom)
    assert fit is None or abs(fit.mean - rate) < 10 * fit.error < np.inf


def test_noise_and_other_shapes_give_no_rate():
    step, mean, deviations, freedom = noisy([0.5], [1], 1e-4, 100, np.random.default_rng(2))
    fit = slowest_rate(step, mean, deviations, freedom)
    assert_matches({"rate": fit}, {"rate": 0.5}, ["rate"])
    assert slowest_rate(step, mean, deviations * 1e4, freedom) is None
    assert slowest_rate(step, mean * (1 + 0.1 * np.sin(9 * TAU)), deviations, freedom) is None


@pytest.mark.parametrize("boundary", ["periodic", "antiperiodic", "open"])
@pytest.mark.parametrize("cell", ["chain", "honeycomb"])
def test_a_shell_of_free_fermions_decays_with_its_level_alone(cell, boundary):
    model = jaxqmc.Hubbard(jaxqmc.lattice(cell, 6 if cell == "chain" else 2, boundary), 0, t_down=0.5)
    levels, orbitals = np.linalg.eigh(model.hopping_matrices()[1])
    empty, pairs = levels > -1e-9, pairs_of(model.lattice)
    green = pairs.average(pairs.sign * ((orbitals * np.exp(-levels) * empty) @ orbitals.T))
    for energy, weights in shells(model, 1):
        assert np.sum(weights * green) == pytest.approx(np.exp(-levels[empty][0] - energy * levels[-1]))


def test_shells_part_the_fermi_surface_by_symmetry():
    assert [shell.energy for shell in shells(jaxqmc.Hubbard(jaxqmc.square(8), 4), 0)].count(0) == 3
    problem = Problem(jaxqmc.Hubbard(jaxqmc.square("4x2"), 3, t_down=0.3), projection=1, tau_points=11, tau_max=20)
    values = solve(problem)
    late = [np.tensordot(values["green_down_tau"][-2:], x.weights) for x in shells(problem.model, 1) if not x.energy]
    slowest, other = sorted(np.log(a / b) / 2 for a, b in late)
    assert slowest == pytest.approx(values["gap_down"], abs=1e-6) and other > slowest + 0.2


class Noisy:
    """What `gaps.assess` asks of an analysis: the exact arrays, with independent noise in each entry."""

    freedom = 199

    def __init__(self, problem, noise):
        self.exact, random = solve(problem), np.random.default_rng(0)
        names = "green_up_tau", "green_down_tau", "s_af_z_tau", "s_cdw_tau"
        self.noise = {name: noise * random.standard_normal((201, *self.exact[name].shape)) for name in names}
        self.estimates = {name: jaxqmc.Estimate(self.exact[name] + x[0], noise) for name, x in self.noise.items()}

    def deviations(self, name):
        return self.noise[name][1:] / np.sqrt(200)


def assessed(model, noise=1e-4, points=41, own=()):
    problem = Problem(model, projection=80, tau_points=points, tau_max=10)
    analysis = Noisy(problem, noise)
    return *gaps.assess(problem, analysis, own), analysis.exact


@pytest.mark.parametrize(
    "model",
    [
        jaxqmc.Hubbard(jaxqmc.chain(8), 2, t_down=0.15),
        jaxqmc.Hubbard(jaxqmc.chain(6), -3, t_down=0.6),
        jaxqmc.Hubbard(jaxqmc.chain(4), -2),
        jaxqmc.Hubbard(jaxqmc.square("3x2", "open"), 3, t_down=0.3),
        jaxqmc.Hubbard(jaxqmc.graph([(0, 1), (1, 2), (2, 3)]), 3, t_down=0.5),
        jaxqmc.Hubbard(jaxqmc.chain(6), 0, t_down=0.5),
    ],
    ids=str,
)
def test_each_gap_is_fitted_where_its_lowest_state_shows(model):
    """On the first ring the heavy spin's lowest state is not its brightest. For U < 0 the spin's is faint."""
    found, withheld, exact = assessed(model)
    assert withheld == {}
    assert_matches(found, exact, gaps.NAMES)


@pytest.mark.parametrize(
    ("t_down", "options", "name", "reason"),
    [
        (0.01, {}, "gap_af_z", "only from above"),
        (0, {}, "gap_up", "cannot move"),
        (0.5, {"noise": 0.3}, "gap_up", "clear of the noise"),
        (0.5, {"points": 2}, "gap_down", "more tau_points"),
    ],
)
def test_what_the_data_do_not_determine_is_withheld(t_down, options, name, reason):
    found, withheld, _ = assessed(jaxqmc.Hubbard(jaxqmc.chain(4), 4, t_down=t_down), **options)
    assert name not in found and reason in withheld[name]


@pytest.mark.parametrize(("t_down", "bounded"), [(0.05, ("gap_up", "gap_down")), (0.7, ())])
def test_a_gap_above_far_softer_excitations_is_only_an_upper_bound(t_down, bounded):
    problem = Problem(
        jaxqmc.Hubbard(jaxqmc.chain(4, "open"), 3, t_down=t_down), projection=80, tau_points=41, tau_max=10
    )
    analysis = Noisy(problem, 2e-3)
    found, _ = gaps.assess(problem, analysis, ())
    warnings = gaps.upper_bounds(problem, analysis.estimates | found)
    assert [x.observables for x in warnings] == [bounded] * bool(bounded)
    assert (found["gap_up"].mean - analysis.exact["gap_up"] > 4 * found["gap_up"].error) == bool(bounded)


def test_a_function_of_the_users_keeps_its_name():
    found, withheld, _ = assessed(jaxqmc.Hubbard(jaxqmc.chain(4), 2), own=["gap_up", "s_af_z_tau"])
    assert list(found | withheld) == ["gap_down"]


def test_a_stored_run_gives_its_gaps_as_scalars():
    result = jaxqmc.merge([DATA / "format-2" / "gaps.h5"])
    assert_matches(result, GROUND[0]["values"], gaps.NAMES, rough=["gap_af_z"])
    assert set(gaps.NAMES) <= set(result.to_dict()["observables"]) and "gap_up_error" in tables.as_csv([result])
    assert result.resample("gap_up")["gap_up"].std() == pytest.approx(result["gap_up"].error, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "projection", "tau_max"),
    [pytest.param(x, *y, id=label(x)) for x, y in zip(GROUND, [(40, 5), (80, 10), (80, 10), (100, 20)], strict=True)],
)
def test_sampled_gaps_agree_with_the_reference(case, projection, tau_max):
    options = {"projection": projection, "tau_max": tau_max, "sweeps": 8000, "workers": 1, "chains": 1}
    result = jaxqmc.simulate(problem_of(case).model, dynamics=True, **options)
    assert_agrees(result, case["values"], {name: 0.2 * case["values"][name] for name in gaps.NAMES})
