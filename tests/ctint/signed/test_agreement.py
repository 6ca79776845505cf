"""CT-INT with a sign against exact and published values."""

import numpy as np
import pytest
from immobile import immobile
from reference import DOPED, assert_agrees, assert_matches, label, problem_of

import jaxqmc
from jaxqmc.ctint.signed import moves
from jaxqmc.exact import solve

QUICK = (3, 7)
"""The reference cases with a field and with an odd ring run by default."""


def run(model, beta, sweeps, **options):
    return jaxqmc.simulate(model, beta=beta, sweeps=sweeps, **{"workers": 1, "chains": 1} | options)


def kinds(result):
    return {warning.kind for warning in result.warning_details}


def assert_all_agree(result, exact):
    """Whatever the run reports, with 5σ for the many entries of the arrays."""
    for name in exact.keys() & set(result):
        sigmas = 5 if np.ndim(exact[name]) else 4
        assert np.all(np.abs(result[name].mean - exact[name]) <= sigmas * result[name].error + 1e-8), name


@pytest.mark.parametrize(
    "case",
    [pytest.param(x, id=label(x), marks=() if n in QUICK else pytest.mark.slow) for n, x in enumerate(DOPED)],
)
def test_the_reference_cases(case):
    problem = problem_of(case)
    result, values = run(problem.model, problem.beta, 2000), case["values"] | case["arrays"]
    assert result.method == "ctint" and not result.flagged("energy")
    small = ("magnetisation", "compressibility", "szsz_nn")
    assert_matches(result, values, values.keys() - {"entropy"}, rough=small, unresolved=["magnetisation"])
    assert_all_agree(result, solve(problem))


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=[pytest.mark.slow, pytest.mark.platforms])])
def test_every_observable_where_the_sign_is_well_below_one(dtype):
    cell = {
        "vectors": [[1.0]],
        "sites": [{"name": "a", "position": [0], "energy_up": 0.3}, {"name": "b", "position": [0.5], "U": 0.6}],
        "bonds": [
            {"from": "a", "to": "b"},
            {"from": "b", "to": "a", "cell": [1]},
            {"from": "a", "to": "a", "cell": [1]},
        ],
    }
    model = jaxqmc.Hubbard(jaxqmc.lattice(cell, 3, "antiperiodic"), 3.5, t_down=0.8, mu=1.0, field=0.2)
    result = run(model, 6.0, 1200 if dtype == "float64" else 4000, dtype=dtype)
    exact = solve(result.problem)
    names = ["energy", "density", "interacting_double_occupancy", "szsz", "pair_correlation", "green_down"]
    names += ["matsubara_green_up_real", "matsubara_green_down_imag", "density_profile_up", "structure_factor_z"]
    assert_matches(result, exact, names)
    assert_all_agree(result, exact)
    assert 0.3 < result["sign"].mean < 0.9 and "not bipartite" in result.withheld["s_af_z"]


@pytest.mark.slow
def test_without_interaction_all_is_exact():
    result = run(jaxqmc.Hubbard(jaxqmc.chain(5, "open"), 0, t_down=0.3, mu=0.4, trap=0.2), 3.0, 100)
    exact = solve(result.problem)
    names = exact.keys() - {"entropy", "free_energy", *result.withheld}
    assert_agrees(result, exact, dict.fromkeys(names, 1e-9))
    assert len(names) > 30


@pytest.mark.slow
@pytest.mark.parametrize("U", [8, -8])
def test_immobile_particles_come_and_go(U):
    """Single vertices would need about exp(β|U|/2) sweeps to add or remove one."""
    model = jaxqmc.Hubbard(jaxqmc.square("4x3"), U, t_down=0, mu=-2.5 if U > 0 else -0.2)
    result, exact = run(model, 4.0, 600), immobile(model, 4.0)
    # For U < 0 the magnetisation counts a few unpaired particles, and its error is 7e-5 to 3.1e-4 by the seed.
    rare = {"magnetisation": 4e-4} if U < 0 else {}
    assert_matches(result, exact, exact.keys() - rare.keys(), rough=["magnetisation"], unresolved=["magnetisation"])
    assert_agrees(result, exact, rare)
    assert result["density"].tau < 8 and "frozen_sites" not in kinds(result)


@pytest.mark.slow
@pytest.mark.platforms
def test_frozen_sites_are_recognised(monkeypatch):
    """Here whole sites turn in the first sweep only."""
    turn = moves.turn

    def only_at_first(params, between, old, present, rate, power, random):
        turned, increments = turn(params, between, old, present, rate, power, random)
        return moves.jnp.where(power < 1, turned, present), increments * 0

    monkeypatch.setattr(moves, "turn", only_at_first)
    result = run(jaxqmc.Hubbard(jaxqmc.chain(6), 8, t_down=0, mu=-1), 4.0, 100, warmup=20, capacity=200)
    assert "frozen_sites" in kinds(result) and result.flagged("density")


@pytest.mark.slow
def test_a_site_that_is_almost_never_filled_has_an_honest_error():
    model = jaxqmc.Hubbard(jaxqmc.chain(5, "open"), 8, t_down=0, mu=-3, trap=1.2)
    result, exact = run(model, 2.0, 300), immobile(model, 2.0)
    assert 1e-4 < exact["density_profile_down"][0] < 1e-3
    assert_agrees(result, exact, {"density_profile_down": 0.05})


@pytest.mark.slow
def test_at_half_filling_it_agrees_with_lct_aux():
    model = jaxqmc.Hubbard(jaxqmc.square(6), 4.0, t_down=0.5)
    signed, other = run(jaxqmc.Hubbard(model.lattice, 4.0, t_down=0.5, mu=1e-9), 2.0, 1500), run(model, 2.0, 3000)
    names = ("energy", "double_occupancy", "szsz_nn", "s_af_z", "compressibility")
    print(*(f"{name}: {signed[name]} with CT-INT, {other[name]} with LCT-AUX" for name in names), sep="\n")
    both = {name: jaxqmc.Estimate(signed[name].mean, np.hypot(signed[name].error, other[name].error)) for name in names}
    assert_matches(both, {name: other[name].mean for name in names}, names)


@pytest.mark.slow
def test_the_published_doped_square_lattice():
    """LeBlanc et al., Phys. Rev. X 5, 041041, give these for the infinite lattice, with the interaction U n↑n↓."""
    published = {"energy": (-0.9830, 0.0014), "double_occupancy": (0.0704, 0.0002)}
    found = run(jaxqmc.Hubbard(jaxqmc.square(8), 4.0), 2.0, 1200, density=0.8)
    mu = found.problem.model.mu
    beside = run(jaxqmc.Hubbard(jaxqmc.square(8), 4.0, mu=mu + 0.2), 2.0, 200)
    here, there = (x.resample(["density", *published]) for x in (found, beside))
    assert abs(found["density"].mean - 0.8) < 0.005
    for name, (value, uncertainty) in published.items():
        # The second run gives the slope with which to move to the density 0.8 exactly.
        slope = (there[name] - here[name]) / (there["density"] - here["density"])
        draws = here[name] + slope * (0.8 - here["density"]) + (4 * (0.8 / 2 - 0.25) if name == "energy" else 0)
        print(f"{name}: {jaxqmc.Estimate(draws.mean(), draws.std())} at mu = {mu}, density {found['density']}")
        assert abs(draws.mean() - value) < 4 * np.hypot(draws.std(), uncertainty) and draws.std() < 1.5 * uncertainty
