"""The parameters and the state of a CT-INT chain. In shapes, N is the number of sites and n the capacity."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Bool, Float, Int

Real = Float[Array, ""]
Whole = Int[Array, ""]
Flag = Bool[Array, ""]
Matrices = Float[Array, "2 n n"]
"""A matrix over the slots for each spin."""
Columns = Float[Array, "2 times N n"]
"""The columns that A would gain from a vertex on each site at each of some times."""
BySites = Float[Array, "N N"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """What is fixed at compilation."""

    capacity: int
    moves: int
    times: int
    """The number of times at which a sweep measures."""
    translation_invariant: bool
    uniform: bool
    """Whether every site has the same interaction."""


class Params(NamedTuple):
    """Everything a sweep needs. Only the layout and the shapes select a compilation."""

    beta: Real
    U: Real
    """The root mean square of the sites' interactions, with their sign."""
    strength: Float[Array, " N"]
    """Each site's interaction over `U`."""
    coupling: Real
    """The |U| at which orders are sampled: more than the model's if that would leave vertices rare."""
    regulator: Float[Array, " 2"]
    """ε of the sampled weight Π_σ det(A_σ + ε_σ)."""
    delta_tau: Real
    parity: Float[Array, " N"]
    """The sublattice sign η."""
    table: Float[Array, "entries intervals 2 coefficients"]
    """The free Green's function as piecewise polynomials."""
    entry: Int[Array, "N N"]
    """The entry of `table` for each pair of sites."""
    interacting: Int[Array, " hosts"]
    """The sites that can hold a vertex."""
    distance: Int[Array, "N N"]
    """The distance by which moves are cut off."""
    delta_r: Whole
    nearest: Int[Array, "N N"]
    """For each site, all sites in order of distance."""
    n_close: Int[Array, " N"]
    """The number of sites within `delta_r`, the site itself included."""
    hopping: Float[Array, "2 N N"]
    """K↑ and K↓."""
    equal_time: Float[Array, "2 N N"]
    """A between two sites at one time."""
    bonds: BySites
    """The weight of each pair of sites in a mean over bonds."""
    pair_class: Int[Array, "N N"]
    """`Pairs.index`."""
    pair_sign: BySites
    """`Pairs.sign`."""
    pair_counts: Float[Array, " *classes"]
    """`Pairs.counts`."""
    layout: Layout


class State(NamedTuple):
    """The vertices of one chain, in n slots. Nothing else is carried from sweep to sweep."""

    sites: Int[Array, " n"]
    times: Float[Array, " n"]
    active: Bool[Array, " n"]


class Chain(NamedTuple):
    """A chain during a sweep."""

    vertices: State
    inverses: tuple[Float[Array, "n n"], Float[Array, "n n"]]
    """M = (A + ε)⁻¹ of each spin, with zeros in the rows and columns of empty slots."""
