"""Derivatives from one run of LCT-AUX, against exact values, and on their way to the user."""

import csv
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import DATA, MORE, assert_agrees, label, problem_of

import jaxqmc
from jaxqmc.cli import main
from jaxqmc.derivatives import estimates as derivatives

RING = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
STORED = DATA / "format-2" / "derivatives.h5"
CHAINS = {
    "vectors": [[1.0]],
    "parameters": {"V": 0.6, "u": 1.0},
    "sites": [{"name": "c", "position": [0, 0], "U": "u"}, {"name": "f", "position": [0, 1]}],
    "bonds": [{"from": "c", "to": "c", "cell": [1]}, {"from": "c", "to": "f", "t": "V"}],
}


def run(model, sweeps=3000, **options):
    return jaxqmc.simulate(model, **{"seed": 1, "workers": 1, "chains": 1} | options, sweeps=sweeps, derivatives=True)


def exact(model, **ensemble):
    return jaxqmc.simulate(model, method="exact", derivatives=True, **ensemble)


def labels(result):
    return [f"d{name}/d{parameter}" for parameter, each in result.derivatives.items() for name in each]


def assert_all_agree(result, truth, bound, ratios):
    """Every derivative that the run gives. Ratios have a bound of their own."""
    bounds = {x: ratios if "binder" in x or "ratio" in x else bound for x in labels(result)}
    assert_agrees(result, {x: truth[x].mean for x in bounds}, bounds)


@pytest.fixture(scope="module")
def ring():
    return run(RING, beta=2.0)


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[] if c is MORE[4] else pytest.mark.slow, id=label(c)) for c in MORE]
)
def test_reference_values(case):
    problem = problem_of(case, projection=120.0 if case["t_down"] == 0.15 else 40.0)
    result = run(problem.model, 4000, beta=problem.beta, projection=problem.projection)
    cold = problem.time >= 10
    bounds = {"energy": 0.02, "double_occupancy": 0.01, "s_af_z": 0.02, "binder": 0.06 if case["U"] > 0 else 0.8}
    for parameter, values in case["derivatives"].items():
        # A heavy spin's hopping matters most in the cold, and its derivatives are large there.
        factor = (15 if case["t_down"] == 0.15 else 4) if cold and parameter == "t_down" else 2 if cold else 1
        assert_agrees(result.derivatives[parameter], values, {name: factor * x for name, x in bounds.items()})
        assert all(result.derivatives[parameter][name].tail_index > 2 for name in ("energy", "double_occupancy"))
    if case["beta"]:
        assert_agrees(result, case["values"], {"specific_heat": bounds["energy"] * case["beta"] ** 2})
    assert not result.warnings


def test_every_scalar_in_every_parameter(ring):
    scalars = {name for name in ring if not np.ndim(ring[name].mean)} - {"expansion_order", "specific_heat"}
    assert {name: set(each) for name, each in ring.derivatives.items()} == dict.fromkeys(
        ("U", "t_up", "t_down", "beta"), scalars
    )
    assert_all_agree(ring, exact(RING, beta=2.0), 0.03, 0.04)
    assert ring["specific_heat"].mean == pytest.approx(-4 * ring["denergy/dbeta"].mean)


@pytest.mark.slow
@pytest.mark.parametrize(("U", "ensemble"), [(-3, {"beta": 2}), (3, {"projection": 30}), (0, {"beta": 2})])
def test_a_lattices_parameters(U, ensemble):
    """One scales a hopping, and the other a site's U, which is uniform only at this value."""
    model = jaxqmc.Hubbard(jaxqmc.lattice(CHAINS, 3, "open"), U, t_down=0.5)
    result = run(model, 9000 if U else 200, **ensemble)
    assert {"V", "u"} < set(result.derivatives) and ("U" in result.derivatives) == bool(U)
    assert_all_agree(result, exact(model, **ensemble), *((0.05, 0.8) if U else (1e-5, 1e-5)))


@pytest.mark.slow
def test_the_entropy_and_hoppings_by_bond():
    model = jaxqmc.Hubbard(jaxqmc.chain(4), U=3, t_up=[1, 0.5, -0.8, 1], t_down=0.4)
    result = run(model, 10_000, beta=2.0, entropy=True)
    assert "bond by bond" in result.withheld["denergy/dt_up"]
    assert {"dentropy/dU", "dentropy/dbeta", "dfree_energy/dt_down", "dfree_energy/dbeta"} < set(labels(result))
    assert_all_agree(result, exact(model, beta=2.0), 0.03, 0.04)


@pytest.mark.slow
def test_a_short_projection_shows_in_the_derivatives():
    model = jaxqmc.Hubbard(jaxqmc.chain(6), U=4, t_down=0.3)
    result, truth = run(model, 8000, projection=10.0), exact(model, projection=1.0)
    slope = result["ds_af_z/dt_down"]
    missed = slope.mean - truth["ds_af_z/dt_down"].mean
    assert abs(missed) > 4 * slope.error and 0.2 < slope.bias / missed < 3
    assert any(text.startswith("The projection is too short") for text in result.warnings)
    assert all(np.isfinite(result[x].bias) for x in labels(result))


def test_what_cannot_be_trusted_is_withheld(ring, monkeypatch):
    frozen = run(jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.0), 100, beta=2.0)
    assert set(frozen.derivatives) == {"U", "t_up", "beta"}
    with pytest.raises(jaxqmc.InputError, match="withheld: where a hopping vanishes"):
        frozen.function("energy")(t_down=0.1)

    def with_cauchy_noise(samples):
        noise = 100 * np.random.default_rng(0).standard_cauchy(samples["slope:1:m4"].shape)
        return samples | {"slope:1:m4": samples["slope:1:m4"] + noise}

    record = jaxqmc.merge([ring])._run
    record.groups[0].accumulator = derivatives.changed(record.groups[0].accumulator, with_cauchy_noise)
    spoilt = jaxqmc.Result(record)
    assert "tail index below 2" in spoilt.withheld["dbinder/dU"] and "dbinder/dU" not in spoilt
    assert spoilt["dbinder/dt_down"] == ring["dbinder/dt_down"]


@pytest.mark.parametrize(
    ("options", "message"), [({"method": "ctint"}, "ctint gives no derivatives"), ({"dtype": "float32"}, "float64")]
)
def test_refusals(options, message):
    with pytest.raises(jaxqmc.InputError, match=message):
        run(RING, beta=2.0, **options)


def test_a_run_without_them_says_how_to_get_them(tmp_path):
    plain = jaxqmc.load(path := shutil.copy(DATA / "format-2" / "cell.h5", tmp_path))
    assert not plain.derivatives and "derivatives" not in plain.to_dict()
    for ask in (lambda: plain["specific_heat"], lambda: plain["denergy/dU"], lambda: plain.function("energy")):
        with pytest.raises(jaxqmc.InputError, match="derivatives=True"):
            ask()
    with pytest.raises(jaxqmc.InputError, match="derivatives is False, not True"):
        run(plain.problem.model, beta=2.0, seed=0, out=path, resume=True)


@pytest.mark.slow
def test_they_leave_the_chain_alone(ring):
    plain = jaxqmc.simulate(RING, beta=2.0, sweeps=3000, seed=1, workers=1, chains=1)
    assert all(np.allclose(plain[name].mean, ring[name].mean, 1e-9, 1e-12) for name in plain)


def test_table_json_and_csv(ring, tmp_path, capsys):
    ring.save(path := tmp_path / "ring.h5")
    slope, printed = ring.derivatives["t_down"]["binder"], []
    for flags in ([], ["--json"], ["--csv"]):
        assert main(["report", str(path), *flags]) == 0
        printed.append(capsys.readouterr().out)
    assert str(slope) in printed[0]
    entry = json.loads(printed[1])["derivatives"]["t_down"]["binder"]
    (row,) = csv.DictReader(printed[2].splitlines())
    assert (entry["mean"], entry["error"]) == (slope.mean, slope.error)
    assert (float(row["dbinder/dt_down"]), float(row["dbinder/dt_down_error"])) == (slope.mean, slope.error)


def test_a_stored_run_opens_merges_and_resumes(ring, tmp_path):
    stored, truth = jaxqmc.load(path := shutil.copy(STORED, tmp_path)), exact(RING, beta=2.0)
    merged, resumed = jaxqmc.merge([stored, ring]), jaxqmc.resume(path, sweeps=360, workers=1)
    assert (stored.sweeps, resumed.sweeps, merged.sweeps) == (120, 480, 3120)
    names = ("denergy/dU", "ds_af_z/dt_down", "specific_heat")
    for result, bound in ((stored, 0.3), (resumed, 0.15), (merged, 0.05)):
        assert_agrees(result, {x: truth[x].mean for x in names}, dict.fromkeys(names, bound))


def test_a_resumed_run_is_identical_and_can_aim_at_an_error(tmp_path):
    run(RING, 70, beta=2.0, out=tmp_path / "run.h5")
    resumed, whole = jaxqmc.resume(tmp_path / "run.h5", sweeps=50, workers=1), run(RING, 120, beta=2.0)
    assert resumed.to_dict()["derivatives"] == whole.to_dict()["derivatives"]
    aimed = run(RING, 100_000, beta=2.0, target_error={"specific_heat": 0.1})
    assert aimed["specific_heat"].error <= 0.1 and aimed.sweeps < 100_000


def test_draws_are_joint_across_parameters(ring):
    """The scaling of all energies ties the four derivatives of a ratio together."""
    scales = {"U": 2.0, "t_up": 1.0, "t_down": 0.5, "beta": -2.0}
    draws = ring.resample([f"dbinder/d{name}" for name in scales])
    total = sum(x * draws[f"dbinder/d{name}"] for name, x in scales.items())
    assert draws["dbinder/dU"].std() == pytest.approx(ring["dbinder/dU"].error, rel=0.01)
    assert total.std() < 0.4 * 2 * ring["dbinder/dbeta"].error


def test_jax_differentiates_through_a_result(ring, x64):
    def anisotropy(result, **values):
        return jnp.log(result.function("s_af_z")(**values) / result.function("s_af_x")(**values))

    slopes = jax.jit(jax.grad(lambda values: anisotropy(ring, **values)))({"t_down": 0.5, "temperature": 0.5})
    z, x = (
        np.array([ring[f"d{name}/dt_down"].mean, -4 * ring[f"d{name}/dbeta"].mean]) / ring[name].mean
        for name in ("s_af_z", "s_af_x")
    )
    assert [slopes["t_down"], slopes["temperature"]] == pytest.approx(z - x)
    for values, message in (({"V": 1.0}, "parameter"), ({"beta": 1.0, "temperature": 1.0}, "not both")):
        with pytest.raises(jaxqmc.InputError, match=message):
            anisotropy(ring, **values)
    with pytest.raises(jaxqmc.InputError, match="array"):
        ring.function("szsz")


def test_optax_finds_the_interaction_that_gives_a_double_occupancy():
    def model(U):
        return jaxqmc.Hubbard(jaxqmc.chain(4), float(U), t_down=0.5)

    wanted = jaxqmc.simulate(model(3.0), beta=2.0, method="exact")["double_occupancy"].mean
    optimiser, U = optax.sgd(200.0), jnp.array(2.0)
    state = optimiser.init(U)
    for _ in range(4):
        doublons = run(model(U), 400, beta=2.0).function("double_occupancy")
        update, state = optimiser.update(jax.grad(lambda U, f=doublons: (f(U=U) - wanted) ** 2)(U), state)
        U = optax.apply_updates(U, update)
    assert abs(U - 3) < 0.25
