"""Derivatives from one run of LCT-AUX, against exact values, and on their way to the user."""

import csv
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import (
    BY_SYMMETRY,
    DATA,
    MORE,
    assert_agrees,
    assert_matches,
    caps,
    derivative_names,
    label,
    problem_of,
    would_pass,
)

import jaxqmc
from jaxqmc.cli import main
from jaxqmc.sampling.samples import Kind, Sample

RING = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
STORED = DATA / "format-2" / "derivatives.h5"
CHAINS = {
    "vectors": [[1.0]],
    "parameters": {"V": 0.6, "u": 1.0},
    "sites": [{"name": "c", "position": [0, 0], "U": "u"}, {"name": "f", "position": [0, 1]}],
    "bonds": [{"from": "c", "to": "c", "cell": [1]}, {"from": "c", "to": "f", "t": "V"}],
}
UNRESOLVED = {
    "chain4-U4-t0.15-beta10": "ds_af_z/dU dbinder/dU denergy/dbeta ddouble_occupancy/dbeta ds_af_z/dbeta dbinder/dbeta",
    "chain6-U3-t0.5-beta3": "ddouble_occupancy/dbeta",
    "chain6-U-4-t0.4-beta2": "dbinder/dU dbinder/dt_down ddouble_occupancy/dbeta ds_af_z/dbeta dbinder/dbeta",
    "chain4-U4-t0.0-beta4": "ds_af_z/dU dbinder/dU denergy/dbeta ddouble_occupancy/dbeta",
    "chain4-U2-t0.5-beta4": "ds_af_z/dt_down ddouble_occupancy/dbeta",
    "square3x2-U4-t0.3-beta3": "ddouble_occupancy/dbeta",
    "anderson3-U4-t1.0-beta4": "ds_af_z/dU dbinder/dU denergy/dbeta ddouble_occupancy/dbeta",
    "orbital3x2-U3-t1.0-beta4": "ds_af_z/dt_down dbinder/dt_down ddouble_occupancy/dbeta",
    "chain6-U4-t0.5-betaNone": "dbinder/dU",
    "chain8-U2-t0.15-betaNone": "dbinder/dU",
    "chain8-U-3-t0.6-betaNone": "ds_af_z/dU dbinder/dU dbinder/dt_down",
    "anderson4-U3-t0.5-betaNone": "dbinder/dU",
}
"""The reference derivatives that are too small for 4000 sweeps to tell from zero. Their test only bounds them."""
ROUGH = {
    "chain4-U4-t0.15-beta10": "ddouble_occupancy/dU",
    "chain6-U3-t0.5-beta3": "dbinder/dU dbinder/dt_down",
    "chain6-U-4-t0.4-beta2": "denergy/dbeta",
    "chain4-U4-t0.0-beta4": "ddouble_occupancy/dU",
    "chain4-U2-t0.5-beta4": "dbinder/dt_down",
    "square3x2-U4-t0.3-beta3": "dbinder/dU ds_af_z/dt_down dbinder/dt_down denergy/dbeta",
    "anderson3-U4-t1.0-beta4": "ddouble_occupancy/dU dbinder/dbeta",
    "orbital3x2-U3-t1.0-beta4": "",
    "chain6-U4-t0.5-betaNone": "denergy/dU ddouble_occupancy/dU ds_af_z/dU",
    "chain8-U2-t0.15-betaNone": "ddouble_occupancy/dU ds_af_z/dU ddouble_occupancy/dt_down",
    "chain8-U-3-t0.6-betaNone": "denergy/dU ddouble_occupancy/dU ds_af_z/dt_down",
    "anderson4-U3-t0.5-betaNone": "ddouble_occupancy/dU ds_af_z/dU",
}
"""Those for which zero, twice the value and the wrong sign would fail, but half the value might pass."""


def run(model, sweeps=3000, **options):
    return jaxqmc.simulate(model, **{"seed": 1, "workers": 1, "chains": 1} | options, sweeps=sweeps, derivatives=True)


def exact(model, **ensemble):
    return jaxqmc.simulate(model, method="exact", derivatives=True, **ensemble)


def assert_all_agree(result, truth, bound, ratios):
    """Every derivative that the run gives. Ratios have a bound of their own."""
    bounds = {x: ratios if "binder" in x or "ratio" in x else bound for x in derivative_names(result)}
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
    truth = {f"d{name}/d{by}": x for by, values in case["derivatives"].items() for name, x in values.items()}
    bounds = caps(result, truth)
    assert_agrees(result, truth, bounds)
    unresolved, rough = (set(table[label(case)].split()) for table in (UNRESOLVED, ROUGH))
    assert would_pass(0, truth, bounds) == unresolved and would_pass(0.5, truth, bounds) == unresolved | rough
    if case["beta"]:
        heat = case["beta"] ** 2 * bounds["denergy/dbeta"]
        assert_agrees(result, case["values"], {"specific_heat": heat})
    assert all(
        result[f"d{x}/d{by}"].tail_index > 2 for x in ("energy", "double_occupancy") for by in case["derivatives"]
    )
    assert not result.warnings


def test_every_scalar_in_every_parameter(ring):
    scalars = {name for name in ring if not np.ndim(ring[name].mean)} - {
        "expansion_order",
        "specific_heat",
        *BY_SYMMETRY,
    }
    assert {name: set(each) for name, each in ring.derivatives.items()} == dict.fromkeys(
        ("U", "t_up", "t_down", "beta"), scalars
    )
    truth, names = exact(RING, beta=2.0), derivative_names(ring)
    unresolved = ["dcorrelation_ratio_cdw/dU", "dbinder/dt_up"]
    unresolved += [f"d{name}/dbeta" for name in ("s_cdw", "s_pair", "m2_cdw", "compressibility")]
    rough = ["dbinder/dU", "ddouble_occupancy/dbeta", "dcorrelation_ratio_cdw/dbeta"]
    rough += [f"d{name}/dt_up" for name in ("s_af_z", "m2", "m4", "correlation_ratio_cdw", "compressibility")]
    assert_matches(ring, {x: truth[x].mean for x in names}, names, rough=rough, unresolved=unresolved)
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
    assert {"dentropy/dU", "dentropy/dbeta", "dfree_energy/dt_down", "dfree_energy/dbeta"} < set(
        derivative_names(result)
    )
    assert_all_agree(result, exact(model, beta=2.0), 0.03, 0.04)


@pytest.mark.slow
def test_a_short_projection_shows_in_the_derivatives():
    model = jaxqmc.Hubbard(jaxqmc.chain(6), U=4, t_down=0.3)
    result, truth = run(model, 8000, projection=10.0), exact(model, projection=1.0)
    slope = result["ds_af_z/dt_down"]
    missed = slope.mean - truth["ds_af_z/dt_down"].mean
    assert abs(missed) > 4 * slope.error and 0.2 < slope.bias / missed < 3
    assert "short_projection" in [warning.kind for warning in result.warning_details]
    assert all(np.isfinite(result[x].bias) for x in derivative_names(result))


def test_what_cannot_be_trusted_is_withheld(ring, monkeypatch):
    frozen = run(jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.0), 100, beta=2.0)
    assert set(frozen.derivatives) == {"U", "t_up", "beta"}
    with pytest.raises(jaxqmc.InputError, match="withheld: where a hopping vanishes"):
        frozen.function("energy")(t_down=0.1)

    def with_cauchy_noise(samples):
        key = Sample("m4", Kind.SLOPE, row=1)
        return samples | {key: samples[key] + 100 * np.random.default_rng(0).standard_cauchy(samples[key].shape)}

    record = jaxqmc.merge([ring])._run
    record.groups[0].accumulator = record.groups[0].accumulator.mapped(with_cauchy_noise)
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
    for step, result in {"stored": stored, "resumed": resumed, "merged": merged}.items():
        short = {"rough": names, "unresolved": ["specific_heat"]} if result is stored else {}
        assert_matches(result, {x: truth[x].mean for x in names}, names, step, **short)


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
