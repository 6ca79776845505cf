"""`expectation`, the pure functions and `analyse`, away from half filling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_matches

import jaxqmc
from jaxqmc import Estimate, Hubbard, ctint
from jaxqmc.exact import solve
from jaxqmc.models.hubbard import replaced
from jaxqmc.models.problem import Problem

MODEL = Hubbard(jaxqmc.chain(4, "open"), 4.0, t_down=0.5, trap=0.2)
KEY = jax.random.key(0)
NAMES = ["density", "energy", "szsz_nn", "density_profile_down", "matsubara_green_up_imag"]

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
@pytest.mark.platforms
def test_an_equation_of_state_under_vmap():
    f = jaxqmc.expectation(MODEL, beta=1.5, vary={"mu": (-2, 1), "t_down": (0.5, 1)}, sweeps=300, chains=2)
    mus = jnp.array([-2.0, 0.5, 3.0])
    out = jax.vmap(lambda mu: f(KEY, mu=mu, t_down=0.8))(mus)
    assert out.valid.tolist() == [True, True, False] and out.failures["range"][2]
    for index, mu in enumerate(mus[:2]):
        found = {name: Estimate(out.mean[name][index], out.error[name][index]) for name in NAMES}
        exact = solve(Problem(replaced(MODEL, mu=mu, t_down=0.8), 1.5))
        assert_matches(found, exact, NAMES[:-1], step=str(index))
        # As in the other tests of CT-INT, the many entries of G(iω) may be off by five errors.
        green = found[NAMES[-1]]
        assert np.all(np.abs(green.mean - exact[NAMES[-1]]) < 5 * green.error) and green.error.max() < 0.02
    with pytest.raises(jaxqmc.InputError, match="derivative.* needs half filling"):
        jax.grad(lambda mu: f(KEY, mu=mu).mean["density"])(0.5)


@pytest.mark.slow
def test_a_lost_sign_makes_the_call_invalid():
    model = Hubbard(jaxqmc.lattice("triangular", 3), 6.0, mu=1.0)
    out = jaxqmc.expectation(model, beta=8.0, sweeps=40, chains=1, warmup=8)(KEY)
    assert out.failures["sign"] and np.isnan(out.mean["energy"])


@pytest.mark.slow
@pytest.mark.platforms
def test_your_own_loop_through_half_filling():
    model = Hubbard(jaxqmc.chain(4), 4.0, t_down=0.5)
    params = ctint.prepare(model, beta=1.5, vary={"mu": (-2, 0), "U": (-3, 4)})

    @jax.jit
    def chain(mu, U):
        moved = ctint.with_parameters(params, mu=mu, U=U)
        return jax.lax.scan(lambda s, k: ctint.step(moved, k, s), ctint.init(moved), jax.random.split(KEY, 800))[1]

    for mu, U in ((0.0, 4.0), (-0.5, -3.0)):
        info = chain(mu, U)
        result = jaxqmc.analyse(model, info, method="ctint", warmup=50)
        exact = solve(Problem(replaced(model, mu=mu, U=U), 1.5), doped=True)
        assert_matches(result, exact, NAMES, step=str(mu))
        means = {name: x[50:].mean(axis=0) for name, x in info.samples.items()}
        assert ctint.observables(model, means, beta=1.5)["density"] == pytest.approx(exact["density"], abs=0.03)
    with pytest.raises(jaxqmc.InputError, match="site energies"):
        jaxqmc.analyse(replaced(model, trap=0.1), info)


def test_the_exact_gradient_in_mu_is_the_compressibility_at_half_filling_too():
    f = jaxqmc.expectation(Hubbard(jaxqmc.chain(2), 4.0), beta=1.0, vary={"mu": (-1, 1)}, method="exact")
    for mu in (0.0, -0.7):
        slope = jax.grad(lambda mu: f(KEY, mu=mu).mean["density"])(mu)
        assert float(slope) == pytest.approx(float(f(KEY, mu=mu).mean["compressibility"]), rel=1e-5)


def test_lct_aux_refuses_a_range_of_mu():
    with pytest.raises(jaxqmc.InputError, match="lctaux needs half filling"):
        jaxqmc.expectation(Hubbard(jaxqmc.chain(4), 4.0), beta=1.0, vary={"mu": (-1, 0)}, method="lctaux")
