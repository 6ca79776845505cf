"""The samplers behind `expectation`, against the reference values and the exact solver."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import CASES, MORE, assert_matches, problem_of

import jaxqmc
from jaxqmc import Estimate, Hubbard, InputError, chain
from jaxqmc.runs.chains import cache

pytestmark = pytest.mark.usefixtures("x64", "shared_compilations")
slow = pytest.mark.slow

KEY = jax.random.key(0)
RING = Hubbard(chain(4), 4.0, t_down=0.5)
SCALARS = ["energy", "double_occupancy", "s_af_z", "s_af_x", "szsz_nn"]


@pytest.fixture
def shared_compilations():
    with cache.persistent():
        yield


def estimates(out, index=()):
    assert out.valid[index], out.failures
    return {name: Estimate(out.mean[name][index], out.error[name][index]) for name in out.mean}


def stacked(cases, names=("U", "t_down", "beta")):
    """The ranges that hold the cases, and their points."""
    points = {name: jnp.array([float(case[name]) for case in cases]) for name in names}
    return {name: (x.min(), x.max()) for name, x in points.items()}, points


def solved(model, **options):
    result = jaxqmc.simulate(model, method="exact", **options)
    return {name: x.mean for name, x in result._summary.estimates.items()}


def test_one_compilation_gives_the_reference_values_across_its_ranges():
    cases = [CASES[i] for i in (5, 6, 7, 9, 10)]
    vary, points = stacked(cases)
    f = jaxqmc.expectation(RING, vary=vary, sweeps=1000, chains=1)
    points = jax.tree.map(lambda x: jnp.append(x, 9.0), points)
    with jax.numpy_rank_promotion("raise"):
        out = jax.vmap(lambda key, point: f(key, **point))(jax.random.split(KEY, 6), points)
    for index, case in enumerate(cases):
        assert_matches(estimates(out, index), case["values"], [*SCALARS, "binder"], str(index))
    assert not out.valid[-1] and out.failures["range"][-1] and np.isnan(out.mean["energy"][-1])


@slow
def test_gradients_are_the_reference_derivatives():
    cases = MORE[1:3]
    vary, _ = stacked(cases)
    options = {"vary": vary | {"t_up": (0.5, 1)}, "sweeps": 3000, "chains": 1, "derivatives": True}
    f = jaxqmc.expectation(problem_of(cases[0]).model, **options)

    def means(point):
        out = f(KEY, **point)
        return out.mean, out

    for index, case in enumerate(cases):
        point = {name: float(case[name]) for name in ("U", "t_up", "t_down", "beta")}
        slopes, out = jax.jacfwd(means, has_aux=True)(point)
        exact = {f"d{name}/d{by}": x for by, each in case["derivatives"].items() for name, x in each.items()}
        names = [
            f"d{name}/d{by}" for name in ("energy", "double_occupancy", "s_af_z") for by in ("U", "t_down", "beta")
        ]
        small = [name for name in names if abs(exact[name]) < 0.03]
        assert len(small) < len(names) - 2
        assert_matches(estimates(out), exact, names, str(index), rough=set(names) - {"denergy/dU"}, unresolved=small)
        for name in SCALARS:
            np.testing.assert_allclose([slopes[name][by] for by in point], [out.mean[f"d{name}/d{by}"] for by in point])
        # An array's derivative obeys the same sum rules as the array.
        for by in point:
            np.testing.assert_allclose(slopes["szsz"][by] @ (-1) ** np.arange(6), slopes["s_af_z"][by], atol=1e-7)
            np.testing.assert_allclose(slopes["structure_factor_x"][by][3], slopes["s_af_x"][by], atol=1e-7)


@slow
def test_the_projector_has_values_and_gradients():
    case = MORE[8]
    f = jaxqmc.expectation(
        problem_of(case).model, projection=40, vary={"U": (2, 5), "t_down": (0.3, 1)}, sweeps=400, derivatives=True
    )
    exact = case["values"] | {
        f"d{name}/d{by}": x for by, each in case["derivatives"].items() for name, x in each.items()
    }
    assert_matches(estimates(f(KEY)), exact, [*SCALARS[:4], "denergy/dU", "denergy/dt_down"], rough=["denergy/dU"])


@slow
def test_ctint_has_its_values_and_takes_gradients_from_lctaux():
    f = jaxqmc.expectation(RING, beta=2, vary={"U": (0.1, 4), "t_down": (0.3, 1)}, method="ctint", sweeps=600, chains=2)

    def energy(U):
        out = f(KEY, U=U)
        return out.mean["energy"], out

    for U in (0.1, 3.0):
        slope, out = jax.grad(energy, has_aux=True)(U)
        exact = solved(Hubbard(chain(4), U, t_down=0.5), beta=2, derivatives=True)
        names = [*SCALARS, "matsubara_green_up_imag", "quasiparticle_weight_up"]
        assert_matches(estimates(out), exact, names, str(U))
        assert slope == pytest.approx(exact["denergy/dU"], abs=0.03)
    with pytest.raises(InputError, match="no estimator of its derivative"):
        jax.grad(lambda U: f(KEY, U=U).mean["quasiparticle_weight_up"])(3.0)


@slow
def test_functions_and_the_distribution_in_single_precision():
    functions = {"holes": lambda green: green[0, 0, 0, 0] * green[1, 0, 1, 0] - green[0, 0, 1, 0] * green[1, 0, 0, 0]}
    with jax.enable_x64(False):
        options = {"functions": functions, "distribution": True, "dtype": "float32", "sweeps": 800}
        out = jaxqmc.expectation(RING, vary={"temperature": (0.3, 1)}, **options)(KEY, temperature=0.5)
    exact = solved(RING, beta=2)
    exact["holes"] = exact["double_occupancy"]
    assert out.mean["energy"].dtype == np.float32
    assert_matches(estimates(out), exact, [*SCALARS, "holes", "magnetisation_distribution"])


@slow
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"capacity": 24}, "overflow"),
        ({"windows": 1}, "drift"),
        ({"warmup": 0, "proposals": 0.01, "chains": 32}, "warmup"),
        ({"warmup": 3, "sweeps": 4, "chains": 256}, "warmup"),
        ({"proposals": 0.01, "chains": 1, "sweeps": 64}, "too_short"),
        ({"method": "ctint", "regulator": 1e-5, "chains": 1, "beta": 2}, "sampler_check"),
    ],
)
def test_a_failure_clears_valid_and_leaves_no_number(options, cause):
    out = jaxqmc.expectation(Hubbard(chain(4), 4.0, t_down=0.15), **{"beta": 10} | options)(KEY)
    assert not out.valid and out.failures[cause]
    assert all(np.isnan(x).all() for x in (*out.mean.values(), *out.error.values()))


@slow
def test_there_is_no_gradient_where_u_or_a_hopping_vanishes():
    f = jaxqmc.expectation(RING, beta=2, vary={"U": (0, 4), "t_down": (0, 1)}, sweeps=100, chains=1)
    gradient = jax.value_and_grad(lambda U, t: f(KEY, U=U, t_down=t).mean["energy"], (0, 1))
    (free, (by_u, by_t)), exact = gradient(0.0, 0.5), solved(Hubbard(chain(4), 0, t_down=0.5), beta=2, derivatives=True)
    assert np.isnan(by_u) and (free, by_t) == pytest.approx((exact["energy"], exact["denergy/dt_down"]), rel=1e-4)
    assert np.isnan(jnp.stack(gradient(4.0, 0.0)[1])).tolist() == [False, True]


@slow
@pytest.mark.platforms
@pytest.mark.parametrize("method", ["lctaux", "ctint"])
def test_a_gpu_gets_no_callback_and_no_workaround_and_values_pay_for_no_slopes(method):
    f = jaxqmc.expectation(Hubbard(jaxqmc.square(6), 4.0), beta=1, vary={"U": (2, 4)}, method=method)
    values = jax.jit(lambda U: f(KEY, U=U).mean["energy"]).trace(3.0)
    cpu, gpu = (values.lower(lowering_platforms=(platform,)).as_text() for platform in ("cpu", "cuda"))
    assert "callback" not in cpu + gpu and "optimization_barrier" not in gpu
    assert ("optimization_barrier" in cpu) == (method == "lctaux")
    # Only the pass for the slopes tosses a coin, for the direction of its steps.
    slopes = jax.make_jaxpr(jax.grad(lambda U: f(KEY, U=U).mean["energy"]))(3.0)
    assert "bernoulli" not in str(values.jaxpr) and "bernoulli" in str(slopes)


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, jaxqmc
from jax.sharding import Mesh, PartitionSpec
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
f = jaxqmc.expectation(jaxqmc.Hubbard(jaxqmc.chain(4), 4.0), beta=2, vary={"U": (2, 6)}, sweeps=100, chains=2)
one = lambda key, U: (lambda out: (out.mean["energy"], out.valid))(f(key, U=U))
keys, Us, split = jax.random.split(jax.random.key(0), 4), jnp.linspace(2, 6, 4), PartitionSpec("points")
each = lambda *shard: jax.lax.map(lambda x: one(*x), shard)
sharded = jax.jit(jax.shard_map(each, mesh=Mesh(jax.devices(), ("points",)), in_specs=split, out_specs=split))
energies, valid = sharded(keys, Us)
assert valid.all() and len(energies.sharding.device_set) == 2
np.testing.assert_allclose(energies, [one(*x)[0] for x in zip(keys, Us)], rtol=1e-9)
"""


@slow
@pytest.mark.platforms
def test_scan_and_shard_map_give_what_single_calls_do():
    done = subprocess.run([sys.executable, "-c", SHARDED], capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
