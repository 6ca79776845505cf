"""Reweighting in U, against exact diagonalisation."""

import json
from functools import cache

import jax
import numpy as np
import pytest
from reference import assert_matches
from scipy import optimize

import jaxqmc
from jaxqmc.cli import main
from jaxqmc.reweighting.curves import NEEDS

BETA = 3.0


def ring(U, t_down=0.4):
    return jaxqmc.Hubbard(jaxqmc.chain(4), U, t_down=t_down)


def run(model, sweeps=2000, **options):
    return jaxqmc.simulate(model, **{"beta": BETA, "sweeps": sweeps, "workers": 1, "chains": 1} | options)


@cache
def solved(U, t_down, **ensemble):
    return jaxqmc.simulate(ring(U, t_down), method="exact", **ensemble or {"beta": BETA})


def exact(U, name, t_down=0.4, **ensemble):
    return solved(U, t_down, **ensemble)[name].mean


def slope(U, name, **ensemble):
    return (exact(U + 1e-3, name, **ensemble) - exact(U - 1e-3, name, **ensemble)) / 2e-3


def assert_all_match(pairs, **exceptions):
    """`pairs` holds an estimate and its exact value under each name."""
    estimates, values = ({name: pair[index] for name, pair in pairs.items()} for index in (0, 1))
    assert_matches(estimates, values, pairs, **exceptions)


@pytest.fixture(scope="module")
def scan():
    return [run(ring(U)) for U in (2.0, 3.0, 4.5)]


ELSEWHERE = ("m4_cdw", "binder_cdw", "interacting_double_occupancy")
"""They need U < 0, or U by site."""
SLOPES = ("slope of one run", "slope at 2.4", "slope at 3.7")
UNRESOLVED = {
    "sxsx_nn": ["slope at 3.7"],
    "compressibility": ["slope of one run", "value at 3.7", "slope at 3.7"],
    "chi_uniform_z": SLOPES,
}
"""These are too small for the runs to tell from zero."""


@pytest.mark.parametrize("name", [name for name in NEEDS if name not in ELSEWHERE])
def test_one_run_gives_the_derivative_and_a_scan_the_curve(scan, name):
    pairs = {"slope of one run": (jaxqmc.reweight(scan[1], name).derivative(3.0), slope(3.0, name))}
    curve = jaxqmc.reweight(scan, name)
    for U in (2.4, 3.7):
        pairs[f"value at {U}"] = curve.estimate(U), exact(U, name)
        pairs[f"slope at {U}"] = curve.derivative(U), slope(U, name)
    precise = name in ("energy", "kinetic_up", "kinetic_down", "double_occupancy")
    assert_all_match(pairs, rough=() if precise else SLOPES, unresolved=UNRESOLVED.get(name, ()))


def test_the_charges_binder_ratio_reweights_at_negative_u():
    curve = jaxqmc.reweight(run(ring(-3.0)), "binder_cdw")
    assert_all_match({"binder_cdw": (curve.estimate(-3.3), exact(-3.3, "binder_cdw"))})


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
    names = ("energy", "double_occupancy", "s_af_z")
    pairs = {x: (jaxqmc.reweight(result, x).derivative(U), slope(U, x, **ensemble)) for x in names}
    # The slope is a covariance with the expansion order, whose variance grows with the projection.
    unresolved = ["double_occupancy", "s_af_z"] if "projection" in options else []
    assert_all_match(pairs, rough=["s_af_z"], unresolved=unresolved)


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
    assert_all_match({"crossing": (frozen.crossing(symmetric), root)})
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
    assert_all_match({"slope": (jaxqmc.Estimate(printed["mean"][0], printed["error"][0]), slope(3.5, "energy"))})
