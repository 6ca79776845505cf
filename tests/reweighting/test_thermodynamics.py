"""Reweighting in U and the entropy, against exact diagonalisation."""

import json

import jax
import numpy as np
import pytest
from reference import CASES, assert_agrees, label, problem_of
from scipy import optimize

import jaxqmc
from jaxqmc import entropy
from jaxqmc.cli import main
from jaxqmc.models.hubbard import Problem
from jaxqmc.reweighting.curves import NEEDS
from jaxqmc.statistics.diagnostics import concerns

BETA = 3.0


def ring(U, t_down=0.4):
    return jaxqmc.Hubbard(jaxqmc.chain(4), U, t_down=t_down)


def run(model, sweeps=2000, **options):
    return jaxqmc.simulate(model, **{"beta": BETA, "sweeps": sweeps, "workers": 1, "chains": 1} | options)


def exact(U, name, t_down=0.4, **ensemble):
    return jaxqmc.simulate(ring(U, t_down), method="exact", **ensemble or {"beta": BETA})[name].mean


def slope(U, name, **ensemble):
    return (exact(U + 1e-3, name, **ensemble) - exact(U - 1e-3, name, **ensemble)) / 2e-3


def assert_close(estimate, value, bound):
    assert estimate.error < bound and abs(estimate.mean - value) < 4 * estimate.error, (estimate, value)


@pytest.fixture(scope="module")
def scan():
    return [run(ring(U)) for U in (2.0, 3.0, 4.5)]


CHARGE = ("s_cdw", "m2_cdw", "s_pair", "compressibility", "chi_uniform_z")
ELSEWHERE = ("m4_cdw", "binder_cdw", "interacting_double_occupancy")
"""They need U < 0, or U by site."""


@pytest.mark.parametrize("name", [name for name in NEEDS if name not in CHARGE + ELSEWHERE])
def test_one_run_gives_the_derivative_and_a_scan_the_curve(scan, name):
    size = abs(exact(3.0, name)) + 0.05
    assert_close(jaxqmc.reweight(scan[1], name).derivative(3.0), slope(3.0, name), 0.03 * size)
    curve = jaxqmc.reweight(scan, name)
    for U in (2.4, 3.7):
        assert_close(curve.estimate(U), exact(U, name), 0.03 * size)
        assert_close(curve.derivative(U), slope(U, name), 0.02 * size)


@pytest.mark.parametrize("name", CHARGE)
def test_charge_and_pairs_reweight(scan, name):
    curve = jaxqmc.reweight(scan, name)
    assert_close(curve.estimate(3.7), exact(3.7, name), 0.03)
    assert_close(curve.derivative(3.7), slope(3.7, name), 0.02)


def test_the_charges_binder_ratio_reweights_at_negative_u():
    curve = jaxqmc.reweight(run(ring(-3.0)), "binder_cdw")
    assert_close(curve.estimate(-3.3), exact(-3.3, "binder_cdw"), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("U", "options"),
    [
        (-3.0, {"beta": BETA}),
        (3.0, {"beta": BETA, "method": "ctint"}),
        (3.0, {"beta": None, "projection": 40}),
    ],
)
def test_derivatives_for_attraction_ctint_and_the_ground_state(U, options):
    result = run(ring(U), **options)
    ensemble = {name: x for name, x in options.items() if name != "method"}
    for name in ("energy", "double_occupancy", "s_af_z"):
        assert_close(jaxqmc.reweight(result, name).derivative(U), slope(U, name, **ensemble), 0.03)


def test_jax_differentiates_the_curve_and_never_extrapolates(scan):
    curve = jaxqmc.reweight(scan, "binder")
    assert jax.grad(curve)(3.3) == pytest.approx(curve.derivative(3.3).mean, rel=1e-3)
    inside, outside = jax.jit(jax.vmap(jax.value_and_grad(curve)))(np.array([3.3, 30.0]))[0]
    assert inside == pytest.approx(curve.estimate(3.3).mean, rel=1e-5) and np.isnan(outside)
    for ask in (curve, jax.grad(curve), curve.estimate, curve.derivative):
        for U in (30.0, -3.0):
            with pytest.raises(jaxqmc.InputError, match="effective sample size"):
                ask(U)


@pytest.mark.slow
def test_binder_curves_cross_where_the_exact_ones_do(scan):
    frozen, symmetric = (
        jaxqmc.reweight([run(ring(U, t_down), beta=4.0) for U in (3.0, 4.0, 5.5)], "binder") for t_down in (0.0, 1.0)
    )
    root = optimize.brentq(lambda U: exact(U, "binder", 0.0, beta=4.0) - exact(U, "binder", 1.0, beta=4.0), 3, 5)
    assert_close(frozen.crossing(symmetric), root, 0.25)
    with pytest.raises(jaxqmc.InputError, match="do not cross"):
        frozen.crossing(jaxqmc.reweight(scan, "energy"))


def test_runs_that_differ_in_more_than_u_are_refused(scan):
    for others, cause in (
        ([run(ring(3.5, 0.5), 10)], "t_down"),
        ([run(ring(3.5), 10, gamma=-0.8)], "gamma"),
        ([run(ring(-3.5), 10)], "sign of U"),
        ([run(ring(0), 10)], "other than 0"),
        (scan[:1], "same random stream"),
    ):
        with pytest.raises(jaxqmc.InputError, match=cause):
            jaxqmc.reweight(scan + others, "energy")
    with pytest.raises(jaxqmc.InputError, match="run longer"):
        jaxqmc.reweight(run(ring(3.0), 10), "energy")


def test_the_command_reweights_files(scan, tmp_path, capsys):
    paths = [str(tmp_path / f"{index}.h5") for index in range(len(scan))]
    for result, path in zip(scan, paths, strict=True):
        result.save(path)
    assert main(["reweight", *paths, "--observable", "energy", "--U", "3.5", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)["derivative"]
    assert_close(jaxqmc.Estimate(printed["mean"][0], printed["error"][0]), slope(3.5, "energy"), 0.01)


@pytest.mark.parametrize(
    ("U", "t_down", "beta"),
    [(8, 0.15, 10), (4, 0, 4), (8, 0, 4), (16, 0, 5), (-3, 0.4, 3), (0, 0.5, 5)]
    + [pytest.param(8, 1, 40, marks=pytest.mark.slow)],
)
def test_the_quadrature_error_covers_the_true_one(U, t_down, beta):
    def solved(u, name):
        return exact(u, name, t_down, beta=beta)

    problem = Problem(ring(U, t_down), beta)
    others = [jaxqmc.Estimate(solved(u, "double_occupancy") - 0.25, 0) for u, _ in entropy.auxiliary_runs(problem)]
    found, _ = entropy.estimates(
        problem, np.full(3, solved(U, "energy")), np.full(3, solved(U, "double_occupancy") - 0.25), others
    )
    for name, estimate in found.items():
        assert abs(estimate.mean - solved(U, name)) <= estimate.error < 0.005


def test_the_entropy_keeps_to_the_budget_and_survives_a_resume(tmp_path):
    path, values = tmp_path / "run.h5", {name: exact(4.0, name, 0.0) for name in ("entropy", "free_energy")}
    first = run(ring(4.0, 0.0), 6000, entropy=True, out=path)
    assert_agrees(first, values, {"entropy": 0.02, "free_energy": 0.007})
    others = [jaxqmc.load(other) for other in (tmp_path / "run.h5.entropy").glob("*.h5")]
    assert sum(result.sweeps for result in [first, *others]) == pytest.approx(6000, abs=4)
    assert first.finished and jaxqmc.load(path)["entropy"].mean == first["entropy"].mean

    assert not first.warnings
    # Heavy tails in an auxiliary run would be passed on only if they were the double occupancy's.
    heavy = "Heavy tails in sxsx_nn (tail index 1.2): the variance may be infinite"
    assert concerns(heavy, "sxsx_nn") and not concerns(heavy, "double_occupancy")

    # Error bars this short scatter by 20%, so the expected ratio, 0.41, must lie well below the bound.
    assert_agrees(jaxqmc.resume(path, sweeps=30_000), values, {"entropy": 0.8 * first["entropy"].error})
    others = [jaxqmc.load(other) for other in (tmp_path / "run.h5.entropy").glob("*.h5")]
    assert sum(result.sweeps for result in others) == pytest.approx(0.7 * 36_000, abs=4)


def test_the_entropy_warns_if_its_auxiliary_runs_are_too_short():
    assert any(
        "auxiliary run(s)" in text and "too short" in text for text in run(ring(4.0), 400, entropy=True).warnings
    )


def test_a_stop_before_the_auxiliary_runs_is_reported_and_resumed(tmp_path):
    path = tmp_path / "run.h5"
    run(ring(4.0), 600, out=path)
    stopped = run(ring(4.0), 2000, out=path, resume=True, entropy=True, wall_time=1e-6)
    assert "entropy" not in stopped and not stopped.finished and "auxiliary runs" in stopped.warnings[-1]
    assert jaxqmc.resume(path).finished
    assert_agrees(jaxqmc.load(path), {"entropy": exact(4.0, "entropy")}, {"entropy": 0.05})


def test_the_entropy_needs_a_temperature():
    with pytest.raises(jaxqmc.InputError, match="finite temperature"):
        jaxqmc.simulate(ring(4.0), projection=10, entropy=True)


@pytest.mark.slow
@pytest.mark.parametrize("case", [c for c in CASES if c["beta"] and c["beta"] <= 5], ids=label)
def test_reference_entropies(case):
    problem = problem_of(case)
    # The entropy is β times a difference of energies, whose variance grows with |U|.
    sweeps = max(2000, round(2000 * problem.beta**2 * abs(problem.model.U)))
    assert_agrees(run(problem.model, sweeps, beta=problem.beta, entropy=True), case["values"], {"entropy": 0.01})
