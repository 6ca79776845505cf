"""CT-INT against exact diagonalisation."""

import jax
import numpy as np
import pytest
from reference import CASES, MORE, assert_agrees, assert_resolves, caps, label, problem_of

import jaxqmc
from jaxqmc import ctint
from jaxqmc.exact import solve
from jaxqmc.models.problem import Problem
from jaxqmc.sampling import compiling

SCALARS = ("kinetic_up", "kinetic_down", "double_occupancy", "s_af_z", "s_af_x", "szsz_nn", "sxsx_nn")
CHARGE = ("s_cdw", "s_pair", "compressibility", "chi_uniform_z")
BINS, BIN_SWEEPS = 40, 12
LARGEST_ERRORS = {
    "energy": 0.025,
    "kinetic": 0.01,
    "double_occupancy": 0.007,
    "s_af": 0.04,
    "interacting": 0.007,
    "s_cdw": 0.1,
    "s_pair": 0.05,
    "density": 0.05,
    "pair": 0.03,
    "compressibility": 0.4,
    "chi_uniform": 0.1,
    "momentum": 0.02,
    "szsz": 0.02,
    "sxsx": 0.007,
    "green": 0.01,
    "matsubara_green": 0.08,  # |G(k_F, iπT)| is β/π times the quasiparticle weight, and β is up to 10.
    "quasiparticle_weight": 0.025,
}
"""The caps that hold for every model here, by the beginning of an observable's name."""


def sigmas(value):
    """Scalars must lie within 4σ, and the many elements of the arrays within 5σ."""
    return 5 if np.ndim(value) else 4


def assert_agreement(means, errors, exact, scale=1.0, rounding=1e-10):
    for name in exact.keys() & means.keys():
        assert np.all(np.abs(means[name] - exact[name]) <= sigmas(exact[name]) * errors[name] + rounding), name
    for prefix, largest in LARGEST_ERRORS.items():
        names = [name for name in exact if name.startswith(prefix)]
        assert all(np.max(errors[name]) < scale * largest for name in names), prefix


def assert_as_recorded(means, errors, exact, **exceptions):
    """Like `reference.assert_matches`, with this file's 5σ for arrays."""
    assert_agreement(means, errors, exact)
    names = [name for name in exact if name.startswith(tuple(LARGEST_ERRORS))]
    bounds = caps({name: jaxqmc.Estimate(means[name], errors[name]) for name in names}, names)
    assert [name for name in names if not np.max(errors[name]) <= bounds[name]] == []
    assert_resolves(exact, {name: x * sigmas(exact[name]) / 4 for name, x in bounds.items()}, **exceptions)


@compiling.jit
def sweeps(params, keys):
    return jax.lax.scan(lambda state, key: ctint.step(params, key, state), ctint.init(params), keys)[1]


def sample(model, beta, bin_sweeps=BIN_SWEEPS, **options):
    """The `Info` of a run through the pure functions, with the leading axes (bin, sweep)."""
    with jax.enable_x64(True):
        params = ctint.prepare(model, beta=beta, **options)
        info = sweeps(params, jax.random.split(jax.random.key(1), (BINS + 1) * bin_sweeps))
    assert not info.overflow.any()
    return jax.tree.map(lambda x: np.asarray(x, float).reshape(-1, bin_sweeps, *x.shape[1:])[1:], info)


def jackknife(function, samples):
    bins = {name: x.mean(axis=1) for name, x in samples.items()}
    rest = function({name: (x.sum(axis=0) - x) / (BINS - 1) for name, x in bins.items()})
    means = function({name: x.mean(axis=0) for name, x in bins.items()})
    return means, {name: np.sqrt(BINS - 1) * x.std(axis=0) for name, x in rest.items()}


def estimate(model, beta, **options):
    return jackknife(lambda x: ctint.observables(model, x, beta=beta), sample(model, beta, **options).samples)


def ring(U, t_down, t_up=1.0):
    return jaxqmc.Hubbard(jaxqmc.chain(4), U, t_up, t_down)


@pytest.mark.parametrize(
    ("model", "beta", "options", "rough", "unresolved"),
    [
        (
            ring(2.0, 0.15),
            10.0,
            {},
            "s_cdw chi_uniform_z density_correlation quasiparticle_weight_up matsubara_green_up_imag "
            "matsubara_green_down_imag",
            "compressibility",
        ),
        (
            ring(4.0, 0.0),
            4.0,
            {},
            "double_occupancy s_pair chi_uniform_z pair_correlation",
            "s_cdw compressibility density_correlation",
        ),
        (ring(-3.0, 0.4), 3.0, {"delta_r": 2, "delta_tau": 1.0}, "s_af_z szsz_nn sxsx_nn", "chi_uniform_z"),
        (
            ring(3.0, -1.0, 0.01),
            4.0,
            {"delta_r": 1, "delta_tau": 4.0},
            "kinetic_up double_occupancy szsz_nn sxsx_nn s_pair chi_uniform_z pair_correlation",
            "s_cdw compressibility density_correlation matsubara_green_up_real",
        ),
    ],
    ids=["benchmark", "immobile", "attractive", "heavy up"],
)
def test_ring(model, beta, options, rough, unresolved):
    means, errors = estimate(model, beta, capacity=56, **options)
    assert_as_recorded(means, errors, solve(Problem(model, beta)), rough=rough.split(), unresolved=unresolved.split())


@pytest.mark.parametrize(("U", "t_down", "V"), [(4.0, 0.5, 0.8), (-3.0, 0.0, 0.6), (3.0, 1.0, 0.0)])
def test_sites_without_interaction_on_an_antiperiodic_ring(U, t_down, V):
    sites = [{"name": "c", "position": [0], "U": 0}, {"name": "f", "position": [0.5]}]
    bonds = [{"from": "f", "to": "c", "t_up": 0.8, "t_down": t_down}, {"from": "f", "to": "c", "cell": [1], "t": V}]
    lattice = jaxqmc.lattice({"vectors": [[1]], "sites": sites, "bonds": bonds}, 2, "antiperiodic")
    model = jaxqmc.Hubbard(lattice, U)
    assert_as_recorded(*estimate(model, 3.0, capacity=56), solve(Problem(model, 3.0)))


def test_the_readout_needs_no_charge_samples():
    model = ring(2.0, 0.3)
    means = {name: x.mean(axis=(0, 1)) for name, x in sample(model, 3.0, capacity=56).samples.items()}
    older = {name: x for name, x in means.items() if name not in CHARGE and not name.endswith("_correlation")}
    full, fewer = (ctint.observables(model, x, beta=3.0) for x in (means, older))
    assert {"s_cdw", "m2_cdw", "correlation_ratio_cdw", "structure_factor_pair"} <= full.keys() - fewer.keys()
    np.testing.assert_equal(fewer, {name: full[name] for name in fewer})


@pytest.mark.parametrize("U", [0.0, 1e-5])
def test_errors_vanish_with_the_interaction(U):
    model = ring(U, 0.5)
    means, errors = estimate(model, 5.0, capacity=56)
    assert_agreement(means, errors, solve(Problem(model, 5.0)), scale=3 * U + 1e-10, rounding=1e-13)


def test_terms_reweight_to_another_interaction():
    info = sample(ring(2.0, 0.3), 3.0, capacity=56)
    reweighted = {name: (x * 1.2**info.term_orders).sum(axis=-1) for name, x in info.terms.items()}
    means, errors = jackknife(lambda x: {name: x[name] / x["weight"] for name in SCALARS + CHARGE}, reweighted)
    exact = solve(Problem(ring(2.4, 0.3), 3.0))
    assert_as_recorded(means, errors, {name: exact[name] for name in SCALARS + CHARGE}, rough=["compressibility"])
    assert abs(means["kinetic_up"] - solve(Problem(ring(2.0, 0.3), 3.0))["kinetic_up"]) > 4 * errors["kinetic_up"]


@pytest.mark.slow
@pytest.mark.platforms
def test_honeycomb_in_single_precision():
    """The correlations of distant sites come from rare configurations, which a run of the usual length often misses."""
    model = jaxqmc.Hubbard(jaxqmc.honeycomb("3x1"), 2.0, t_down=0.15)
    means, errors = estimate(model, 3.0, bin_sweeps=10 * BIN_SWEEPS, capacity=48, dtype="float32")
    assert_agreement(means, errors, solve(Problem(model, 3.0)), scale=0.4, rounding=1e-5)


def simulated(problem, **options):
    result = jaxqmc.simulate(problem.model, beta=problem.beta, method="ctint", seed=1, workers=1, **options)
    return {name: result[name].mean for name in result}, {name: result[name].error for name in result}


def test_graph_with_cut_bonds_through_the_driver():
    lattice = jaxqmc.graph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 4)])
    problem = Problem(jaxqmc.Hubbard(lattice, 2.0, [1, 0, 0.7, -1.2, 0.5], [0, 0.9, 0, 0.3, 1.5]), 2.0)
    means, errors = simulated(problem, sweeps=600)
    assert_as_recorded(means, errors, solve(problem), rough=["density_correlation", "pair_correlation"])
    assert all(0.05 < means[f"acceptance_{kind}"] < 1 for kind in ("insert", "remove", "shift"))
    assert not {"m4", "binder"} & means.keys()


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in CASES + MORE if case["beta"]], ids=label)
def test_reference_case(case):
    problem = problem_of(case)
    assert_agreement(*simulated(problem, sweeps=2000), solve(problem) | case["values"])


@pytest.mark.slow
@pytest.mark.parametrize(("delta_r", "delta_tau"), [(1, 0.3), (1, 4.0), (4, 0.3), (4, 4.0)])
def test_cutoffs_do_not_matter(delta_r, delta_tau):
    problem = Problem(jaxqmc.Hubbard(jaxqmc.chain(5, "open"), 3.0, t_down=0.5), 4.0)
    found = simulated(problem, sweeps=3000, delta_r=delta_r, delta_tau=delta_tau)
    assert_agreement(*found, solve(problem), scale=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("t_down", [0.5, 0.0])
def test_weak_coupling_on_a_cold_open_shell(t_down):
    """The kinetic energy then differs from the free one only through rare pairs of close vertices."""
    problem = Problem(ring(0.02, t_down), 50.0)
    exact = solve(problem)["kinetic_up"]
    for seed in range(1, 9):
        result = jaxqmc.simulate(problem.model, beta=50.0, method="ctint", seed=seed, workers=1, sweeps=1000)
        assert_agrees(result, {"kinetic_up": exact}, {"kinetic_up": 1e-5})


@pytest.mark.slow
def test_agreement_with_lctaux():
    problem = Problem(jaxqmc.Hubbard(jaxqmc.chain(16), 6.0, t_down=0.5), 6.0)
    means, errors = simulated(problem, sweeps=1000)
    other = jaxqmc.simulate(problem.model, beta=6.0, sweeps=3000, seed=1, workers=1)
    names = (*SCALARS, "energy", "szsz", "sxsx", "green_up", "green_down")
    errors = {name: np.hypot(errors[name], other[name].error) for name in names}
    assert_agreement(means, errors, {name: other[name].mean for name in names})
