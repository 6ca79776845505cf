"""LCT-AUX from end to end, against exact and published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import CASES, DATA, MORE, assert_agrees, assert_matches, label, problem_of

import jaxqmc
from jaxqmc import lctaux
from jaxqmc.lctaux.settings import initial
from jaxqmc.models.problem import Problem
from jaxqmc.observables.catalogue import CORRELATIONS

RING = jaxqmc.Hubbard(jaxqmc.chain(4), U=4, t_down=0.15)
STAR = jaxqmc.Hubbard(jaxqmc.graph([(0, 1), (0, 2), (0, 3)]), U=3, t_up=[1, -0.7, 0.4], t_down=[0.2, 1.3, 0])
LOCAL = ("energy", "double_occupancy", "kinetic_up", "kinetic_down", "szsz_nn", "sxsx_nn")
SCALARS = (*LOCAL, "s_af_z", "s_af_x", "m2", "m4")


def run(model, sweeps=3000, **options):
    return jaxqmc.simulate(model, sweeps=sweeps, seed=1, workers=1, chains=1, **options)


def exact(model, **ensemble):
    result = jaxqmc.simulate(model, method="exact", **ensemble)
    return {name: result[name].mean for name in result}


def quick(case):
    """Those that share their compiled code, and one ground state. The next test has a longer run of some."""
    if not case["beta"]:
        return case["size"] == "6"
    repeated = any(label(case) == label(other) and other["boundary"] == "periodic" for other in MORE)
    return case["size"] == "4" and 0 <= case["U"] <= 4 and case["beta"] != 8 and not repeated


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[] if quick(c) else pytest.mark.slow, id=label(c)) for c in CASES]
)
def test_reference_values(case):
    problem = problem_of(case)
    # The dimer has half the sites to average over. At strong coupling, distant pairs come from rare events.
    longer = case["size"] == "2" or (case["size"] == "6" and case["U"] == 8)
    sweeps = 800 if problem.ground_state else 9000 if longer else 3000
    result = run(problem.model, sweeps, beta=problem.beta, projection=problem.projection)
    assert_matches(result, case["values"], [*SCALARS, "binder"])
    assert not result.warnings


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[] if c["size"] == "4" and c["beta"] else pytest.mark.slow, id=label(c)) for c in MORE],
)
def test_charge_and_pairs_on_other_cells_and_boundaries(case):
    problem = problem_of(case, projection=80.0)
    result = run(
        problem.model, 1500 if problem.ground_state else 6000, beta=problem.beta, projection=problem.projection
    )
    names = [*SCALARS, "s_cdw", "s_pair", "binder_cdw" if case["U"] < 0 else "binder"]
    names += ["compressibility", "chi_uniform_z"] if case["beta"] else []
    names += ["density_correlation", "pair_correlation", "green_up", "momentum_distribution_down"]
    solved = exact(problem.model, beta=problem.beta, projection=problem.projection)
    # A charge gap leaves too small a compressibility to tell from zero.
    unresolved = ["compressibility"] if case in (MORE[0], MORE[3]) else []
    assert_matches(result, solved | case["values"], names, unresolved=unresolved)
    assert problem.ground_state or not result.warnings
    assert min(result[name].tail_index for name in ("s_cdw", "s_pair")) > 2


@pytest.mark.parametrize(("U", "beta"), [(4, 0.01), (4, 0.03), (0.02, 2)])
def test_the_errors_hold_with_hardly_any_vertices(U, beta):
    model = jaxqmc.Hubbard(jaxqmc.chain(4), U, t_down=0.5)
    assert_matches(run(model, 500, beta=beta), exact(model, beta=beta), ["energy", "s_af_z"])


def test_a_correlation_ratio_has_the_autocorrelation_of_its_peak_and_an_array_the_longest():
    result = run(RING, beta=10)
    assert result["correlation_ratio"].tau == result["s_af_z"].tau
    assert result["correlation_ratio_cdw"].tau == result["s_cdw"].tau < np.min(result["szsz"].tau)
    assert_matches(result, exact(RING, beta=10), ["correlation_ratio", "correlation_ratio_cdw"])


@pytest.mark.slow
def test_entropy_and_reweighting_with_u_by_site():
    cell = str(DATA / "lattices" / "anderson.toml")
    low, model, high = (jaxqmc.Hubbard(jaxqmc.lattice(cell, 2), U, t_down=0.5) for U in (2.99, 3, 3.01))
    result = run(model, 20_000, beta=2, entropy=True)
    assert_agrees(result, exact(model, beta=2), {"entropy": 0.01, "energy": 0.005})
    slope = jaxqmc.reweight(result, "energy").derivative(3.0)
    assert (
        abs(slope.mean - (exact(high, beta=2)["energy"] - exact(low, beta=2)["energy"]) / 0.02) < 4 * slope.error < 0.02
    )


def test_a_custom_graph_with_arrays_and_a_function_of_g():
    def moment(green):
        """⟨n↑n↓⟩ on site 0, by Wick's theorem."""
        local = jnp.eye(2) - green[:, 0, :, 0]
        return jnp.linalg.det(local)

    result = run(STAR, beta=3, functions={"hub": moment}, distribution=True)
    values = exact(STAR, beta=3)
    values["hub"] = 0.5 - 2 * values["szsz"][0, 0]
    assert_matches(result, values, [*SCALARS, *CORRELATIONS, "hub"])
    p, m = result["magnetisation_distribution"].mean, np.linspace(-0.5, 0.5, 9)
    assert p.sum() == pytest.approx(1, abs=1e-10)
    for name, power in (("m2", 2), ("m4", 4)):
        assert p @ m**power == pytest.approx(result[name].mean, rel=1e-6)


@pytest.mark.parametrize("gamma", [-0.99, -0.9])
def test_the_shift_changes_the_order_and_nothing_else(gamma):
    result, values = run(RING, beta=3, gamma=gamma), exact(RING, beta=3)
    values["expansion_order"] = 3 * 4 * (gamma + 1 + 4 * (0.25 - values["double_occupancy"]))
    assert_matches(result, values, ["energy", "s_af_z", "expansion_order"])


def test_a_positive_shift_is_right_too():
    model = jaxqmc.Hubbard(jaxqmc.chain(4), U=1, t_down=0.5)
    assert_matches(run(model, beta=1, gamma=0.5), exact(model, beta=1), ["energy", "s_af_z"])


@pytest.mark.slow
def test_it_is_stable_at_beta_100():
    """Warm-up adds windows if the median drift exceeds 10⁻⁸, and a sweep is repeated if its own exceeds 10⁻⁵."""
    result = run(RING, 200, beta=100)
    assert_agrees(result, exact(RING, beta=100), {"energy": 0.005, "s_af_z": 0.02})
    assert result.settings["windows"] == initial(Problem(RING, 100.0), {}).windows
    assert result.diagnostics["drift_repeats"] == result.diagnostics["warmup_repeats"] == 0


@pytest.mark.slow
def test_too_few_windows_are_refined():
    result = run(RING, 1500, beta=20, windows=1)
    assert result.settings["windows"] > 1 and result.diagnostics["warmup_repeats"]
    assert_agrees(result, exact(RING, beta=20), {"energy": 0.005, "s_af_z": 0.02})


def test_full_capacity_grows_without_bias():
    result = run(RING, beta=10, capacity=24)
    assert result.settings["capacity"] > 24 and result.diagnostics["warmup_repeats"]
    assert_matches(result, exact(RING, beta=10), SCALARS)


@pytest.mark.slow
@pytest.mark.platforms
def test_the_pure_functions_run_in_a_users_own_scan_and_vmap(x64):
    params = lctaux.prepare(RING, beta=2)

    def chain(key):
        keys = jax.random.split(key, 400)
        return jax.lax.scan(lambda state, key: lctaux.step(params, key, state), lctaux.init(params), keys)[1]

    with jax.numpy_rank_promotion("raise"):
        info = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 16))
    assert not info.overflow.any() and info.drift.max() < 1e-8
    means = {name: values[:, 40:].mean(axis=1) for name, values in info.samples.items()}
    energies = lctaux.observables(RING, means, beta=2)["energy"]
    error = energies.std(ddof=1) / 4
    assert error < 0.01 and abs(energies.mean() - exact(RING, beta=2)["energy"]) < 4 * error


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (RING, {"beta": 1, "gamma": -1}, "gamma must lie"),
        (RING, {"beta": 1, "gamma": 0}, "gamma must lie"),
        (RING, {"beta": 1, "windows": 0}, "windows"),
        (RING, {"beta": 1, "proposals": -1}, "proposals"),
        (RING, {"beta": 1, "capcity": 9}, "did you mean 'capacity'"),
        (RING, {"beta": 1e300}, "memory"),
        (RING, {"projection": 9, "windows": 9}, "even number"),
        (jaxqmc.Hubbard(jaxqmc.chain(5, "open"), 4), {"projection": 9}, "sublattices of equal size"),
        (jaxqmc.Hubbard(jaxqmc.square(300), 4), {"beta": 9}, "memory"),
        (jaxqmc.Hubbard(jaxqmc.chain(4), -4), {"beta": 1, "functions": {"trace": jnp.sum}}, "U ≥ 0"),
    ],
)
def test_refusals(model, options, cause):
    with pytest.raises(jaxqmc.InputError, match=cause):
        run(model, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("projection", "sweeps"), [(3, 200), (12, 16000)])
def test_a_short_projection_is_noticed(projection, sweeps):
    model = jaxqmc.Hubbard(jaxqmc.chain(6), U=4, t_down=0.15)
    result = run(model, sweeps, projection=projection)
    assert result["s_af_z"].mean < exact(model, projection=projection)["s_af_z"] - 4 * result["s_af_z"].error
    assert "short_projection" in [warning.kind for warning in result.warning_details]


@pytest.mark.slow
def test_a_degenerate_free_ground_state_gives_only_what_is_defined():
    result = run(jaxqmc.Hubbard(jaxqmc.chain(4), 0), 100, projection=10)
    assert result["energy"].mean == pytest.approx(-1) and "s_af_z" in result.withheld


@pytest.mark.slow
def test_the_distribution_at_finite_temperature():
    result = run(STAR, 40_000, beta=3, distribution=True)
    assert_agrees(result, exact(STAR, beta=3), {"magnetisation_distribution": 0.008})


@pytest.mark.slow
@pytest.mark.parametrize("U", [4, -4])
def test_the_distribution_in_the_ground_state(U):
    model = jaxqmc.Hubbard(jaxqmc.chain(6), U, t_down=0.5)
    result = run(model, 1000, projection=30, distribution=True)
    assert_agrees(result, exact(model, projection=30), {"magnetisation_distribution": 0.01, "structure_factor_z": 0.02})


@pytest.mark.slow
@pytest.mark.parametrize(("U", "total"), [(4, -13.62185), (8, -8.46888)])
def test_published_ground_state_energies_of_4x4(U, total):
    """Dagotto et al., Phys. Rev. B 45, 10741, for the interaction U n↑n↓."""
    result = run(jaxqmc.Hubbard(jaxqmc.square(4), U), 800, projection=40)
    assert_agrees(result, {"energy": total / 16 - U / 4}, {"energy": 0.003})


@pytest.mark.slow
@pytest.mark.parametrize(("size", "total", "theirs"), [(4, -14.594, 0.003), (6, -31.43, 0.02)])
def test_published_antiperiodic_energies(size, total, theirs):
    """Qin, Shi and Zhang, Phys. Rev. B 94, 085103, table IV, for the interaction U n↑n↓."""
    model = jaxqmc.Hubbard(jaxqmc.square(size, "periodic,antiperiodic"), 4)
    energy = run(model, 21600 // size**2, projection=30)["energy"]
    assert energy.error < 0.002
    assert abs(energy.mean + 1 - total / size**2) < 4 * np.hypot(energy.error, theirs / size**2)


@pytest.mark.slow
def test_many_chains_that_all_start_cold_and_move_slowly_warn():
    result = jaxqmc.simulate(RING, beta=10, chains=32, warmup=0, proposals=0.01, sweeps=200, workers=1)
    assert "not_converged" in [warning.kind for warning in result.warning_details]
