"""From a problem and its settings to the arrays of `Params`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc.ctint import table
from jaxqmc.ctint.signed.settings import Settings, hosts, measured_times, shift
from jaxqmc.ctint.signed.types import Layout, Params
from jaxqmc.models.hubbard import one_body_matrices, translation_invariant
from jaxqmc.models.pairs import pairs_of
from jaxqmc.models.problem import Problem
from jaxqmc.observables.doping import Couplings
from jaxqmc.sampling.contract import dtype_of
from jaxqmc.sampling.family import Family
from jaxqmc.support.arrays import namespace
from jaxqmc.support.lapack import each_matrix


def build(problem: Problem, settings: Settings) -> Params:
    """Tabulate the free Green's function, and put all that a sweep needs on the device."""
    dtype, model, pairs = dtype_of(settings), problem.model, pairs_of(problem.model.lattice)
    reals = _numbers(problem, table.table_shape(model, problem.time))
    reals |= {"pair_sign": pairs.sign, "pair_counts": pairs.counts}
    integers: dict[str, Any] = {"entry": table.entries(model), "interacting": hosts(problem), "pair_class": pairs.index}
    return Params(
        **jax.tree.map(lambda x: jnp.asarray(np.asarray(x, dtype)), reals),
        **jax.tree.map(lambda x: jnp.asarray(np.asarray(x, np.int32)), integers),
        layout=Layout(
            capacity=settings.capacity,
            block=settings.block,
            moves=settings.moves,
            times=measured_times(problem, settings.capacity),
            translation_invariant=translation_invariant(model),
        ),
    )


def moved(family: Family, params: Params, problem: Problem) -> Params:
    """The parameters for a problem that JAX is tracing, given those for the family's reference."""
    reals = _numbers(problem, params.table.shape)
    return params._replace(**jax.tree.map(lambda x: jnp.asarray(x, params.beta.dtype), reals))


def _numbers(problem: Problem, shape: tuple[int, ...]) -> dict[str, Any]:
    """The fields of `Params` that change with the parameters of the model. JAX may trace them."""
    model, matrices = problem.model, one_body_matrices(problem.model)
    xp, (levels, orbitals) = namespace(matrices, model.U), each_matrix("eigh", matrices)
    return {
        "beta": problem.time,
        "strengths": xp.where(model.U < 0, np.array([1, 1]), np.array([1, -1])) / shift(problem),
        "rates": abs(model.site_interactions()) * shift(problem) ** 2 / 2,
        "couplings": Couplings.of(model),
        "table": table.from_levels(model, levels, orbitals, problem.time, shape),
    }
