"""No program gives LAPACK a batch that JAX would spread over its threads, which can deadlock them."""

import math
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import DATA

import jaxqmc
from jaxqmc import lctaux
from jaxqmc.lctaux.linalg import solve
from jaxqmc.support.lapack import MOST_WORK, each_matrix


def spread_calls(function, *arguments):
    """The calls to LAPACK that JAX would hand to its threads."""
    lines = [x for x in jax.jit(function).lower(*arguments).as_text().splitlines() if "custom_call @lapack_" in x]
    assert lines
    found = []
    for line in lines:
        routine = re.search(r"@lapack_([a-z]+)", line)[1]
        # The last operand has k rows. It is the matrix, or the right side of a solve.
        shapes = re.findall(r"tensor<([\dx]+)x", line.rpartition(" : (")[2].partition(" -> ")[0])
        matrix, last = ([int(n) for n in shape.split("x")] for shape in (shapes[0], shapes[-1]))
        work = matrix[-1] * math.prod(last) * (5 if "evd" in routine else 1) * (3 if routine[0] in "cz" else 1)
        if math.prod(last[:-2]) > 1 and work > MOST_WORK:
            found.append((routine, last))
    return found


def matrices(*shape):
    return np.eye(shape[-1]) + np.random.default_rng(0).normal(size=(*shape, shape[-1])) / (4 * shape[-1])


@pytest.mark.parametrize("shape", [(3, 2, 8), (5, 6, 24), (2, 7, 64)])
def test_a_solve_is_right_and_stays_on_one_thread_under_two_vmaps(x64, shape):
    left, right = matrices(*shape), matrices(shape[-1])
    twice = jax.vmap(jax.vmap(solve, (0, None)), (0, None))
    np.testing.assert_allclose(jax.jit(twice)(left, right), np.linalg.solve(left, right), atol=1e-12)
    assert not spread_calls(twice, left, right)
    assert bool(spread_calls(jnp.linalg.solve, left, right)) == (shape[-1] > 8)


def test_a_stack_of_inverses_stays_on_one_thread_and_has_a_gradient(x64):
    stack = matrices(4, 9, 20)
    np.testing.assert_allclose(each_matrix("inv", jnp.asarray(stack)), each_matrix("inv", stack), atol=1e-12)
    assert not spread_calls(lambda x: each_matrix("inv", x), stack * 1j)
    ours, plain = (
        jax.grad(lambda x, f=f: f(x).sum())(stack) for f in (lambda x: each_matrix("inv", x), jnp.linalg.inv)
    )
    np.testing.assert_allclose(ours, plain, atol=1e-12)


@pytest.mark.slow
@pytest.mark.platforms
@pytest.mark.parametrize("U", [2, -2])
def test_sweeps_with_every_measurement_stay_on_one_thread(x64, U):
    model = jaxqmc.Hubbard(jaxqmc.chain(12), U, t_down=0.5)
    params = lctaux.prepare(model, beta=6.0, dynamics=True, derivatives=True, distribution=True)
    keys = jax.random.split(jax.random.key(0), 64)
    assert not spread_calls(jax.vmap(lambda key: lctaux.step(params, key, lctaux.init(params))), keys)


@pytest.mark.slow
@pytest.mark.platforms
def test_a_scan_and_its_gradient_stay_on_one_thread(x64):
    model = jaxqmc.Hubbard(jaxqmc.lattice(DATA / "lattices" / "anderson.toml", 4), U=2)
    f = jaxqmc.expectation(model, beta=2.0, vary={"U": (1, 3)}, method="ctint", sweeps=400, chains=8)

    def energy(U):
        out = f(jax.random.key(0), U=U)
        return out.mean["energy"], out

    assert not spread_calls(jax.vmap(jax.grad(energy, has_aux=True)), np.linspace(1, 3, 64))


SIX_SOLVES = """
import jax, jax.numpy as jnp
from jaxqmc.lctaux.linalg import solve

invert = jax.vmap(lambda matrix: solve(matrix, jnp.eye(48) + 0 * matrix))
start = tuple(jnp.eye(48) + jax.random.normal(jax.random.key(0), (6, 8, 48, 48)) / 50)
end = jax.jit(lambda x: jax.lax.fori_loop(0, 200, lambda _, x: tuple(map(invert, x)), x))(start)
assert jnp.allclose(end[0], start[0], atol=1e-2)
"""


@pytest.mark.slow
@pytest.mark.platforms
def test_independent_solves_do_not_hang_on_two_threads():
    subprocess.run([sys.executable, "-c", SIX_SOLVES], env=os.environ | {"PJRT_NPROC": "2"}, timeout=300, check=True)
