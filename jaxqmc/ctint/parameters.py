"""From a problem and its settings to the arrays of `Params`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.sparse import csgraph, csr_array

from jaxqmc.ctint.settings import Settings, measured_times, normalised, numbers, sampled_coupling
from jaxqmc.ctint.table import scaled, tabulate
from jaxqmc.ctint.types import Layout, Params
from jaxqmc.models.hubbard import translation_invariant
from jaxqmc.models.pairs import pairs_of
from jaxqmc.models.problem import Problem
from jaxqmc.observables.doping import bond_weights
from jaxqmc.sampling.contract import dtype_of
from jaxqmc.sampling.family import Family
from jaxqmc.sampling.points import HOPPINGS, point_of, unit_model
from jaxqmc.support.arrays import Floats, Integers


def build(problem: Problem, settings: Settings) -> Params:
    """Tabulate the free Green's function, and put all that a sweep needs on the device."""
    dtype = dtype_of(settings)
    model, lattice, parity = problem.model, problem.model.lattice, problem.model.lattice.parity
    strength = normalised(model)[1]
    distance = distances(lattice.bonds, strength)
    table, entry = tabulate(model, problem.time)
    reals = _from_table(problem, table, entry) | {
        "strength": strength,
        "coupling": sampled_coupling(problem, settings),
        "regulator": settings.regulator,
        "delta_tau": settings.delta_tau,
        "parity": parity,
        "bonds": bond_weights(lattice),
        "pair_sign": pairs_of(lattice).sign,
        "pair_counts": pairs_of(lattice).counts,
    }
    integers = {
        "entry": entry,
        "interacting": np.flatnonzero(strength),
        "distance": np.minimum(distance, lattice.n_sites + 1),
        "delta_r": settings.delta_r,
        "nearest": np.argsort(distance, axis=1, kind="stable"),
        "n_close": (distance <= settings.delta_r).sum(axis=1),
        "pair_class": pairs_of(lattice).index,
    }
    return Params(
        **{name: jnp.asarray(np.asarray(value, dtype)) for name, value in reals.items()},
        **{name: jnp.asarray(np.asarray(value, np.int32)) for name, value in integers.items()},
        layout=Layout(
            capacity=settings.capacity,
            moves=settings.moves,
            times=measured_times(problem, settings.capacity),
            translation_invariant=translation_invariant(model),
            uniform=lattice.uniform_interaction,
        ),
    )


def moved(family: Family, params: Params, problem: Problem) -> Params:
    """The parameters for a problem that JAX is tracing, given those for the family's reference."""
    factors = jnp.array([point_of(problem)[name] for name in HOPPINGS])
    table = scaled(unit_model(family.reference.model), factors, problem.time, params.table.shape)
    reals = _from_table(problem, table, params.entry) | numbers(problem, family.fixed)
    reals = {name: jnp.asarray(x, params.beta.dtype) for name, x in reals.items()}
    return params._replace(**reals)


def _from_table(problem: Problem, table: Any, entry: Any) -> dict[str, Any]:
    """The fields of `Params` that follow from the model and its table. JAX may trace them."""
    model, parity = problem.model, problem.model.lattice.parity
    return {
        "beta": problem.time,
        "U": normalised(model)[0],
        "table": table,
        "hopping": model.hopping_matrices(),
        "equal_time": table[:, 0, :, 0][entry].transpose(2, 0, 1) * np.subtract.outer(parity, parity)[None] / 2,
    }


def distances(bonds: Integers, strength: Floats) -> Floats:
    """The graph distance, with shortcuts over the sites on which vertices are rarer, so that none bars the way.

    For each strength, a weaker site is joined to the nearest one that is at least as strong, and hands it its
    bonds. A site without interaction is infinitely far from all others.
    """

    def adjacency(pairs: Integers) -> csr_array:
        return csr_array((np.ones(len(pairs)), tuple(pairs.T.astype(np.int32))), shape=(len(strength),) * 2)

    links = []
    for level in np.unique(strength[strength > 0]):
        strong = np.flatnonzero(strength >= level)
        _, _, hosts = csgraph.dijkstra(
            adjacency(bonds), directed=False, indices=strong, return_predecessors=True, unweighted=True, min_only=True
        )
        ends = hosts[bonds].astype(np.int64)
        links.append(ends[(ends >= 0).all(axis=1)])
    return np.asarray(csgraph.shortest_path(adjacency(np.concatenate(links)), directed=False, unweighted=True))
