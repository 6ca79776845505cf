"""What JAX can do with the function from `expectation`. The exact solver behind it makes these checks quick."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import MORE, problem_of

import jaxqmc
from jaxqmc import Hubbard, InputError, chain

pytestmark = pytest.mark.usefixtures("x64")

DIMER = Hubbard(chain(2), 4.0, t_down=0.5)
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def f():
    return jaxqmc.expectation(
        DIMER, beta=2, vary={"U": (2, 6), "temperature": (0.2, 1)}, method="exact", derivatives=True
    )


def solved(U=4.0, beta=2.0):
    return jaxqmc.simulate(Hubbard(chain(2), U, t_down=0.5), beta=beta, method="exact", derivatives=True)


def test_exact_values_and_gradients_are_those_of_the_reference():
    case = MORE[4]
    problem, point = problem_of(case), {name: float(case[name]) for name in ("U", "t_up", "t_down", "beta")}
    f = jaxqmc.expectation(problem.model, vary={name: (x / 2, 2 * x) for name, x in point.items()}, method="exact")
    out, slopes = f(KEY, **point), jax.jacfwd(lambda point: f(KEY, **point).mean)(point)
    assert out.valid and out.error["energy"] == 0
    for name in case["values"].keys() & out.mean.keys():
        assert out.mean[name] == pytest.approx(case["values"][name], abs=1e-8)
    compared = [(slopes[name][by], x) for by, each in case["derivatives"].items() for name, x in each.items()]
    assert len(compared) >= 12
    np.testing.assert_allclose(*np.transpose(compared), atol=2e-4)
    step = (f(KEY, **point | {"U": 2.001}).mean["szsz"] - f(KEY, **point | {"U": 1.999}).mean["szsz"]) / 0.002
    np.testing.assert_allclose(slopes["szsz"]["U"], step, atol=1e-6)


def over(transform):
    return lambda energy: jax.grad(lambda U: transform(energy)(jnp.stack([U, 5.0])).sum())


@pytest.mark.parametrize(
    "differentiate",
    [
        jax.grad,
        jax.jacfwd,
        lambda energy: jax.jit(jax.grad(jax.jit(energy))),
        lambda energy: jax.grad(jax.checkpoint(energy)),
        over(jax.vmap),
        over(lambda energy: lambda Us: jax.lax.map(energy, Us)),
    ],
)
def test_every_route_gives_the_derivative(f, differentiate):
    slope = differentiate(lambda U: f(KEY, U=U).mean["energy"])(3.0)
    assert slope == pytest.approx(solved(3.0)["denergy/dU"].mean, rel=1e-9)


def test_a_temperature_is_an_inverse_beta(f):
    value, slope = jax.value_and_grad(lambda T: f(KEY, temperature=T).mean["energy"])(0.25)
    assert value == f(KEY, beta=4).mean["energy"] == pytest.approx(solved(beta=4)["energy"].mean)
    assert slope == pytest.approx(solved(beta=4)["specific_heat"].mean) == f(KEY, beta=4).mean["specific_heat"]


def test_a_range_holds_its_ends_and_nothing_beyond(f):
    def energy(U):
        out = f(KEY, U=U)
        return out.mean["energy"], out

    slopes, out = jax.vmap(jax.grad(energy, has_aux=True))(jnp.array([2.0, 6.0, 6.01, 1.0, jnp.nan]))
    assert out.valid.tolist() == (~out.failures["range"]).tolist() == [True, True, False, False, False]
    np.testing.assert_allclose(slopes[:2], [solved(U)["denergy/dU"].mean for U in (2, 6)])
    assert all(np.isnan(x[2:]).all() for x in (slopes, *out.mean.values(), *out.error.values()))
    assert f(KEY, temperature=np.float32(0.2)).valid and not f(KEY, temperature=0).valid


def test_a_second_derivative_is_refused_on_every_route(f):
    def energy(U, T=0.5):
        return f(KEY, U=U, temperature=T).mean["energy"]

    def scanned(function):
        return lambda x: jax.lax.map(function, x[None])[0]

    for second in (
        jax.hessian(energy),
        jax.jit(jax.jacfwd(jax.jacfwd(energy))),
        jax.grad(jax.grad(scanned(energy))),
        jax.grad(lambda T: jax.grad(energy)(3.0, T / 6)),
        jax.grad(lambda U: f(KEY, U=U).mean["denergy/dU"]),
    ):
        with pytest.raises(InputError, match="no second derivative"):
            second(jnp.array(3.0))


def test_an_error_bar_has_no_derivative(f):
    def error(U):
        return f(KEY, U=U).error["energy"]

    with pytest.raises(InputError, match="stop_gradient"):
        jax.grad(error)(3.0)
    assert np.isnan(jax.jacfwd(error)(3.0))
    assert jax.grad(lambda U: U * (1 + jax.lax.stop_gradient(error(U))))(3.0) == 1


def test_numbers_and_keys_of_any_type_share_one_compilation(f, caplog):
    first = f(KEY, U=3.0).mean["energy"]
    with jax.log_compiles():
        others = [f(key, U=U) for key in (KEY, jax.random.PRNGKey(1)) for U in (3, np.float32(3), jnp.array(3.0))]
    assert all(out.mean["energy"] == first for out in others)
    assert "guarded" not in caplog.text
    with jax.log_compiles():
        jaxqmc.expectation(DIMER, beta=2, method="exact")(KEY)
    assert "guarded" in caplog.text


@pytest.mark.parametrize(
    ("key", "values", "message"),
    [
        (KEY, {"t_down": 0.3}, "add it to vary"),
        (KEY, {"u": 3}, "did you mean 'U'"),
        (KEY, {"U": np.ones(2)}, "use jax.vmap"),
        (KEY, {"U": "3"}, "one real number"),
        (KEY, {"U": 3j}, "one real number"),
        (KEY, {"beta": 2, "temperature": 0.5}, "not both"),
        (0, {}, "one key"),
        (jax.random.split(KEY), {}, "one key"),
    ],
)
def test_a_bad_call_is_refused(f, key, values, message):
    with pytest.raises(InputError, match=message):
        f(key, **values)


def test_a_parameter_without_a_value_in_its_range_must_be_given():
    f = jaxqmc.expectation(DIMER, vary={"U": (5, 6), "beta": (1, 2)}, method="exact")
    for values, missing in (({"U": 5}, "beta"), ({"beta": 1}, "U")):
        with pytest.raises(InputError, match=f"give {missing}"):
            jax.jit(lambda key, values=values: f(key, **values))(KEY)
    assert f(KEY, U=5, beta=1).valid


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": ["U"]}, "must look like"),
        ({"vary": {"size": (0, 1)}}, "unknown parameter to vary"),
        ({"vary": {"U": 3}}, "lowest and its highest"),
        ({"vary": {"U": (1, 2, 3)}}, "lowest and its highest"),
        ({"vary": {"U": (6, 2)}}, "lower end"),
        ({"vary": {"U": (0, np.inf)}}, "finite"),
        ({"vary": {"beta": (0, 2)}}, "positive"),
        ({"vary": {"t_down": (-1, 1)}}, "one sign"),
        ({"vary": {"beta": (1, 2), "temperature": (1, 2)}}, "not both"),
        ({"vary": {"beta": (1, 2)}, "beta": None, "projection": 10}, "no temperature"),
        ({"vary": {"U": (0.1, 4)}, "gamma": -0.5}, "gamma must lie"),
        ({"beta": None, "projection": "auto"}, "cannot search"),
        ({"beta": None, "projection": 10, "method": "ctint"}, "no projector"),
        ({"seconds": 5}, "unknown option"),
        ({"dynamics": True}, "analyse"),
        ({"method": "exact", "windows": 4}, "windows"),
        ({"sweeps": 3, "chains": 2}, "at least 32"),
        ({"derivatives": True, "dtype": "float32"}, "need float64"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(InputError, match=message):
        jaxqmc.expectation(DIMER, **{"beta": 2} | options)


def test_a_hopping_given_bond_by_bond_cannot_vary():
    with pytest.raises(InputError, match="bond by bond"):
        jaxqmc.expectation(Hubbard(chain(4), 2, t_up=[1, 2, 1, 2]), beta=2, vary={"t_up": (1, 2)})


def test_float64_is_not_lowered_in_silence():
    f = jaxqmc.expectation(DIMER, beta=2)
    with jax.enable_x64(False):
        for attempt in (lambda: f(KEY), lambda: jaxqmc.expectation(DIMER, beta=2)):
            with pytest.raises(InputError, match="jax_enable_x64"):
                attempt()


def test_what_the_function_cannot_check_is_logged(caplog):
    model = Hubbard(chain(4), 4.0, t_down=0.5)
    jaxqmc.expectation(model, projection=60)
    assert not caplog.text
    jaxqmc.expectation(model, projection=60, vary={"U": (4, 20)})
    assert "may be too short" in caplog.text
    jaxqmc.expectation(model, projection=60, vary={"U": (0, 4)})
    assert "left out" in caplog.text and "s_af_z" in caplog.text


def test_a_derivative_in_the_temperature_has_its_own_name(f):
    slope = jax.grad(lambda T: f(KEY, temperature=T).mean["energy"])(0.5)
    assert slope > 0 and f(KEY, temperature=0.5).mean["denergy/dtemperature"] == pytest.approx(slope)
