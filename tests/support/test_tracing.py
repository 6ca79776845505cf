"""Each route by which JAX can differentiate gives the right value, or refuses and names one that does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from released import FIRST

import jaxqmc
from jaxqmc import Hubbard, InputError, chain, ctint, lctaux, limits, scaling

RING = Hubbard(chain(4), 2.0, t_down=0.5)


def energy(model=RING, **options):
    return jaxqmc.simulate(model, **{"beta": 2.0, "method": "exact"} | options)["energy"].mean


ON_THE_HOST = {
    "U": lambda x: energy(Hubbard(chain(4), x)),
    "t_down": lambda x: energy(Hubbard(chain(4), 2.0, t_down=x)),
    "bond by bond": lambda x: energy(Hubbard(chain(4), 2.0, t_up=x * jnp.ones(4))),
    "beta": lambda x: energy(beta=x),
    "temperature": lambda x: energy(beta=None, temperature=x),
    "projection": lambda x: energy(beta=None, projection=x),
    "set": lambda x: energy(Hubbard(jaxqmc.lattice("bilayer", 2, set={"t_perp": x}), 2.0)),
    "gamma": lambda x: energy(method="lctaux", gamma=x),
    "scan": lambda x: jaxqmc.scan(lattice="chain", size=4, U=x * jnp.ones(1), beta=1, out="unused"),
    "prepare": lambda x: lctaux.prepare(RING, beta=2.0, gamma=x, dtype="float32").point["U"],
}


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, jax.jit])
@pytest.mark.parametrize("route", ON_THE_HOST)
def test_a_traced_parameter_is_refused(route, transform):
    with pytest.raises(InputError, match=r"derivatives=True and use Result\.function"):
        transform(ON_THE_HOST[route])(2.0)


def test_estimates_with_errors_name_their_jax_function():
    curve = jaxqmc.reweight(jaxqmc.load(FIRST / "thermal.h5"), "energy")
    with pytest.raises(InputError, match="curve itself"):
        jax.grad(lambda U: curve.estimate(U).mean)(2.0)
    with pytest.raises(InputError, match="loss"):
        jax.grad(lambda x: scaling.Data([4, 8], [1, 2], x * jnp.ones(2), [1, 1]).y[0])(2.0)


@pytest.mark.parametrize(("sampler", "field"), [(lctaux, "interaction"), (ctint, "U")])
def test_a_sweep_is_not_differentiated(sampler, field):
    params, keys = sampler.prepare(RING, beta=2.0, dtype="float32"), jax.random.split(jax.random.key(0), 2)

    def kinetic(U):
        varied = replaced(params, field, U)
        _, info = jax.lax.scan(lambda state, key: sampler.step(varied, key, state), sampler.init(varied), keys)
        return info.samples["kinetic_up"].mean()

    with pytest.raises(InputError, match=r"which configurations are drawn.*Result\.function"):
        jax.eval_shape(jax.jacfwd(kinetic), 2.0)


def replaced(params, field, value):
    return jax.tree.map_with_path(
        lambda path, x: value if jax.tree_util.keystr(path) == f".sampler.{field}" else x, params
    )


def test_the_limits_are_differentiated():
    assert jax.grad(lambda U: limits.xxz_couplings(U, t_down=0.5)[0])(8.0) == pytest.approx(-2 / 64)
    assert jax.jit(jax.grad(lambda t: limits.honeycomb_critical_U(t_down=t)))(1.0) == pytest.approx(1.9)


@pytest.fixture(scope="module")
def result():
    return jaxqmc.simulate(RING, beta=2.0, method="exact", derivatives=True)


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, lambda f: jax.jit(jax.grad(jax.jit(f)))])
def test_a_tangent_has_a_first_derivative_and_no_second(result, transform):
    f, slope = result.function("energy"), (energy(Hubbard(chain(4), 2.001, t_down=0.5)) - energy()) / 0.001
    assert transform(lambda U: f(U=U, t_down=0.5))(2.0) == pytest.approx(slope, rel=1e-3)
    assert transform(lambda x: jax.grad(lambda U: x * f(U=U))(2.0))(3.0) == pytest.approx(slope, rel=1e-3)
    for second in (
        jax.grad(lambda U: f(U=U)),
        jax.grad(lambda T: f(temperature=T / 4)),
        lambda x: jax.grad(lambda U: f(U=U, t_down=x / 4))(2.0),
        jax.grad(lambda U: jax.lax.map(lambda x: f(U=x), U * jnp.ones(1))[0]),
    ):
        with pytest.raises(InputError, match="no second derivative"):
            transform(second)(2.0)


def test_a_tangent_ends_near_its_run(result):
    f = result.function("szsz_nn")
    for far in (lambda T: f(temperature=T), jax.grad(lambda T: f(temperature=T))):
        with pytest.raises(InputError, match="beta from 1 to 3"):
            far(0.05)
    values, slopes = jax.vmap(jax.value_and_grad(lambda U: f(U=U)))(jnp.array([1.4, 2.0, 2.4, 2.6]))
    assert np.isnan(values).tolist() == np.isnan(slopes).tolist() == [True, False, False, True]
    near = jaxqmc.simulate(Hubbard(chain(4), 2.4, t_down=0.5), beta=2.0, method="exact")["szsz_nn"].mean
    assert abs(f(U=np.array([2.4]))[0] - near) < 0.1 * abs(near - f())
