"""From a problem and its settings to the arrays of `Params`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.sparse import coo_array, csgraph

from jaxqmc.ctint.propagator import tabulate
from jaxqmc.ctint.settings import choose, coupling
from jaxqmc.ctint.types import Params
from jaxqmc.models.hubbard import Hubbard, Problem, translation_invariant
from jaxqmc.models.pairs import pairs_of
from jaxqmc.sampling.contract import Settings, dtype_of


def prepare(model: Hubbard, *, beta: float | None = None, **options: Any) -> Params:
    """The parameters for `init` and `step`. Options left out are guessed from the model, not tuned."""
    problem = Problem(model, beta, options.pop("projection", None))
    return build(problem, choose(problem, options))


def build(problem: Problem, settings: Settings) -> Params:
    dtype = dtype_of(settings)
    model, lattice, parity = problem.model, problem.model.lattice, problem.model.lattice.parity
    edges = coo_array((np.ones(len(lattice.bonds)), tuple(lattice.bonds.T)), shape=(lattice.n_sites,) * 2)
    distance = csgraph.shortest_path(edges.tocsr(), directed=False, unweighted=True)
    table, entry = tabulate(model, problem.time)
    reals = {
        "beta": problem.time,
        "U": model.U,
        "coupling": coupling(problem),
        "regulator": settings["regulator"],
        "delta_tau": settings["delta_tau"],
        "parity": parity,
        "table": table,
        "hopping": model.hopping_matrices(),
        "equal_time": np.moveaxis(table[:, 0, :, 0][entry], 2, 0) * np.subtract.outer(parity, parity) / 2,
        "bonds": edges.toarray() / len(lattice.bonds),
        "pair_counts": pairs_of(lattice).counts,
    }
    integers = {
        "entry": entry,
        "distance": np.minimum(distance, lattice.n_sites + 1),
        "delta_r": settings["delta_r"],
        "nearest": np.argsort(distance, axis=1, kind="stable"),
        "n_close": (distance <= settings["delta_r"]).sum(axis=1),
        "pair_class": pairs_of(lattice).index,
    }
    return Params(
        **{name: jnp.asarray(np.asarray(value, dtype)) for name, value in reals.items()},
        **{name: jnp.asarray(np.asarray(value, np.int32)) for name, value in integers.items()},
        capacity=settings["capacity"],
        moves=settings["moves"],
        translation_invariant=translation_invariant(model),
    )
