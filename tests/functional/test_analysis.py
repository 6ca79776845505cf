"""`analyse` and `observables` on the sweeps of a user's own loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_matches

import jaxqmc
from jaxqmc import Hubbard, InputError, chain, ctint, lctaux
from jaxqmc.runs.chains import cache

pytestmark = pytest.mark.usefixtures("x64")

RING = Hubbard(chain(4), 4.0, t_down=0.5)
SCALARS = ["energy", "double_occupancy", "s_af_z", "s_af_x"]


def sweeps(sampler, params, key, count):
    return jax.lax.scan(
        lambda state, key: sampler.step(params, key, state), sampler.init(params), jax.random.split(key, count)
    )[1]


def chains(sampler, params, count, number=4):
    """With the axes (chains, sweeps)."""
    with cache.persistent():
        return jax.lax.map(lambda key: sweeps(sampler, params, key, count), jax.random.split(jax.random.key(0), number))


def solved(model, **options):
    return {name: x.mean for name, x in jaxqmc.simulate(model, method="exact", **options)._summary.estimates.items()}


def part(info, *index):
    return jax.tree.map(lambda x: x[index], info)


@pytest.fixture(scope="module")
def scan():
    """Chains at U = 3, 3.5 and outside the range, with the axes (points, chains, sweeps)."""
    with jax.enable_x64(True), cache.persistent():
        params = lctaux.prepare(RING, beta=2, vary={"U": (2, 6)})

        def at(U, key):
            return sweeps(lctaux, lctaux.with_parameters(params, U=U), key, 350)

        points = jnp.repeat(jnp.array([3, 3.5, 7]), 4), jax.random.split(jax.random.key(0), 12)
        return jax.tree.map(
            lambda x: np.reshape(x, (3, 4, *x.shape[1:])), jax.device_get(jax.lax.map(lambda x: at(*x), points))
        )


def test_a_result_is_at_the_point_of_its_sweeps_and_as_precise_as_a_run(scan, tmp_path):
    result, model = (
        jaxqmc.analyse(RING, part(scan, 0), beta=2, method="lctaux", warmup=50),
        Hubbard(chain(4), 3, t_down=0.5),
    )
    assert (result.problem.model.U, result.sweeps, result.finished, result.warnings) == (3, 1200, True, [])
    assert_matches(result, solved(model, beta=2), [*SCALARS, "binder", "szsz"])
    run = jaxqmc.simulate(model, beta=2, sweeps=1200, chains=1, workers=1)
    assert np.mean([result[name].error / run[name].error for name in SCALARS]) == pytest.approx(1, abs=0.2)
    assert list(result) == list(run) and result.settings["gamma"] == pytest.approx(run.settings["gamma"])
    result.save(tmp_path / "own.h5")
    assert jaxqmc.merge([tmp_path / "own.h5", run]).sweeps == 2400
    with pytest.raises(InputError):
        jaxqmc.merge([result, jaxqmc.analyse(RING, part(scan, 0, slice(2), slice(200)), warmup=50)])


def test_results_reweight_together(scan):
    curve = jaxqmc.reweight([jaxqmc.analyse(RING, part(scan, point), warmup=50) for point in (0, 1)], "energy")
    assert_matches({"energy": curve.estimate(3.25)}, solved(Hubbard(chain(4), 3.25, t_down=0.5), beta=2), ["energy"])


def test_the_order_of_the_axes_does_not_matter(scan):
    info = part(scan, 0, slice(None), slice(50, None))
    first, second = (jaxqmc.analyse(RING, x) for x in (info, jax.tree.map(lambda x: x.swapaxes(0, 1), info)))
    assert first["energy"] == second["energy"] and first.diagnostics["chains"] == 4
    assert jaxqmc.analyse(RING, part(info, 0)).diagnostics["chains"] == 1


def test_observables_follow_the_points_on_the_host_and_under_jit(scan):
    means = {name: x[:2, :, 50:].mean(axis=(1, 2)) for name, x in scan.samples.items()}
    on_host = lctaux.observables(RING, means, beta=2)
    with jax.numpy_rank_promotion("raise"):
        traced = jax.jit(lambda means: lctaux.observables(RING, means, beta=2))(means)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), on_host, traced)
    potential = on_host["energy"] - on_host["kinetic_up"] - on_host["kinetic_down"]
    np.testing.assert_allclose(potential / (on_host["double_occupancy"] - 0.25), [3, 3.5])


@pytest.mark.parametrize("own", [0.0, 4.0])
def test_what_is_withheld_depends_on_the_point_of_the_sweeps(own):
    model = Hubbard(chain(4), own, t_down=0.5)
    params = lctaux.prepare(model, projection=20, vary={"U": (0, 6)}, derivatives=True)
    like = jax.eval_shape(lambda: lctaux.step(params, jax.random.key(0), lctaux.init(params)))[1].samples
    assert all(jnp.issubdtype(x.dtype, jnp.floating) for x in like.values())
    means = {name: 1 + np.random.default_rng(0).random((2, *x.shape)) for name, x in like.items()} | {
        "varied:U": np.array([0.0, 3.0])
    }
    values = lctaux.observables(model, means, projection=20)
    assert [np.isnan(values[name]).tolist() for name in ("energy", "s_af_z", "denergy/dU")] == [
        [False, False],
        [True, False],
        [True, False],
    ]


def test_invalid_sweeps_and_a_cold_start_warn(scan):
    info = part(scan, 0)
    bad = np.arange(350) == np.array([[100], [-1], [-1], [-1]])
    for changed in (info._replace(overflow=bad), info._replace(drift=info.drift + bad)):
        assert [x.kind for x in jaxqmc.analyse(RING, changed, warmup=50).warning_details] == ["invalid_sweeps"]
    cold = info._replace(order=info.order * (np.arange(350) > 5))
    assert "short_warmup" in [x.kind for x in jaxqmc.analyse(RING, cold).warning_details]
    assert not jaxqmc.analyse(RING, cold, warmup=50).warnings


def test_sweeps_that_are_not_what_they_are_said_to_be_are_refused(scan):
    info = part(scan, 0)
    for model, given, options, message in (
        (RING, info, {"beta": 3}, "made with beta = 2"),
        (RING, info, {"projection": 2}, "made with beta = 2"),
        (Hubbard(chain(4), 3), info, {}, "made with t_down = 0.5"),
        (Hubbard(chain(6), 3, t_down=0.5), info, {}, "another lattice"),
        (Hubbard(chain(4, "antiperiodic"), 3, t_down=0.5), info, {}, "another lattice"),
        (Hubbard(chain(4), 3, [1, 0.1, 1, 0.1], 0.5), info, {}, "other bonds"),
        (RING, info, {"method": "ctint"}, "made by lctaux"),
        (RING, info, {"warmup": 349}, "too few"),
        (RING, part(scan, 2), {}, "outside its range"),
        (RING, part(scan, slice(2), 0), {}, "several values of U"),
        (RING, part(info, np.array([0, 1, 0])), {}, "its own random keys"),
        (RING, part(info, slice(None), np.zeros(9, int)), {}, "do not follow each other"),
        (RING, scan, {}, "axes"),
        (RING, info.samples, {}, "second result"),
    ):
        with pytest.raises(InputError, match=message):
            jaxqmc.analyse(model, given, **options)
    with pytest.raises(InputError, match="jaxqmc.expectation"):
        jax.eval_shape(lambda info: jaxqmc.analyse(RING, info), info)


@pytest.mark.slow
def test_a_ground_state_has_its_dynamics_and_its_bias():
    times = {"dynamics": True, "tau_points": 5, "tau_max": 2.0}
    info = chains(lctaux, lctaux.prepare(RING, projection=30, **times), 400)
    result = jaxqmc.analyse(RING, info, warmup=60)
    assert result.problem.tau_max == 2 and np.isfinite(result["s_af_z"].bias)
    assert_matches(result, solved(RING, projection=30, **times), [*SCALARS, "chi_af_z", "s_af_z_tau", "green_local_up"])
    means = {name: x.mean(axis=(0, 1)) for name, x in info.samples.items()}
    traced = jax.jit(lambda means: lctaux.observables(RING, means, projection=30))(means)
    np.testing.assert_allclose(
        traced["szsz_tau"], lctaux.observables(RING, means, projection=30)["szsz_tau"], atol=1e-12
    )


@pytest.mark.slow
def test_a_short_projection_warns():
    info = chains(lctaux, lctaux.prepare(Hubbard(chain(4), 2, t_down=0.15), projection=12), 600)
    assert "short_projection" in [
        x.kind for x in jaxqmc.analyse(Hubbard(chain(4), 2, t_down=0.15), info, warmup=60).warning_details
    ]


@pytest.mark.slow
def test_derivatives_follow_the_point():
    params = lctaux.prepare(RING, vary={"U": (2, 6), "beta": (1, 4), "t_down": (0.1, 1)}, derivatives=True)
    info = chains(lctaux, lctaux.with_parameters(params, U=3, temperature=0.5, t_down=0.3), 500)
    exact = solved(Hubbard(chain(4), 3, t_down=0.3), beta=2, derivatives=True)
    assert_matches(jaxqmc.analyse(RING, info, warmup=50), exact, ["denergy/dU", "denergy/dt_up", "denergy/dt_down"])
    means = {name: x.mean(axis=(0, 1)) for name, x in info.samples.items()}
    traced = jax.jit(lambda means: lctaux.observables(RING, means, beta=4))(means)
    assert traced["denergy/dU"] == pytest.approx(exact["denergy/dU"], rel=0.15)


@pytest.mark.slow
def test_ctint_is_analysed_at_its_point():
    params = ctint.prepare(RING, vary={"U": (-3, 3), "beta": (1, 3), "t_down": (0.3, 1)})
    info = chains(ctint, ctint.with_parameters(params, U=-2, beta=2, t_down=0.4), 500)
    result, exact = jaxqmc.analyse(RING, info, warmup=50), solved(Hubbard(chain(4), -2, t_down=0.4), beta=2)
    assert_matches(result, exact, [*SCALARS, "matsubara_green_down_imag"])
    means = {name: x[:, 50:].mean(axis=(0, 1)) for name, x in info.samples.items()}
    traced = jax.jit(lambda means: ctint.observables(RING, means))(means)
    np.testing.assert_allclose(traced["self_energy_up_imag"], result["self_energy_up_imag"].mean, atol=1e-9)
