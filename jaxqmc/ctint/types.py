"""The parameters and the state of a CT-INT chain. N is the number of sites and n the capacity."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
from jax import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params:
    """Everything a sweep needs. Only the static fields and the shapes select a compilation."""

    beta: Array
    U: Array
    coupling: Array
    """The |U| at which orders are sampled: more than the model's if that would leave vertices rare."""
    regulator: Array
    """(2,) ε of the sampled weight Π_σ det(A_σ + ε_σ)."""
    delta_tau: Array
    parity: Array
    """(N,) the sublattice sign η."""
    table: Array
    """(entries, intervals, 2, degree + 1) the free Green's function as piecewise polynomials."""
    entry: Array
    """(N, N) the entry of `table` for each pair of sites."""
    distance: Array
    """(N, N) the graph distance."""
    delta_r: Array
    nearest: Array
    """(N, N) for each site, all sites in order of distance."""
    n_close: Array
    """(N,) the number of sites within `delta_r`, the site itself included."""
    hopping: Array
    """(2, N, N) K↑ and K↓."""
    equal_time: Array
    """(2, N, N) A between two sites at one time."""
    bonds: Array
    """(N, N) the weight of each pair of sites in a mean over bonds."""
    pair_class: Array
    """(N, N) `Pairs.index`."""
    pair_counts: Array
    """`Pairs.counts`."""
    capacity: int = field(metadata={"static": True})
    moves: int = field(metadata={"static": True})
    translation_invariant: bool = field(metadata={"static": True})


class State(NamedTuple):
    """The vertices of one chain, in n slots."""

    sites: Array
    times: Array
    active: Array
    inverse_up: Array
    """(n, n) M = (A + ε)⁻¹, with zeros in the rows and columns of empty slots."""
    inverse_down: Array
