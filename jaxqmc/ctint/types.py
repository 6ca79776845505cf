"""The parameters and the state of a CT-INT chain.

A configuration is an even number of *vertices*, each a site and a time. They are kept in arrays of a fixed length, the
*capacity*, whose entries are called *slots*. The physical weight is Π U_i det A↑ det A↓, with the antisymmetric
matrices of `propagator.contraction`. The chain samples det(A + ε) in place of each det A, where the *regulator* ε > 0
keeps the estimators bounded. docs/reference/ctint.md describes the method.

In shapes, N is the number of sites and n the capacity.
"""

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
    """The settings that are fixed at compilation."""

    capacity: int
    moves: int
    """The number of moves in a sweep."""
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
    """Each site's interaction divided by `U`."""
    coupling: Real
    """The |U| at which the chain samples. It exceeds the model's if vertices would otherwise be rare, and the
    measurements are then reweighted.
    """
    regulator: Float[Array, " 2"]
    """ε of each spin in the sampled weight Π_σ det(A_σ + ε_σ)."""
    delta_tau: Real
    """The width Δτ of the range of times, centred on a vertex, in which a move finds or puts the second one."""
    parity: Float[Array, " N"]
    """The sublattice sign η."""
    table: Float[Array, "entries intervals 2 coefficients"]
    """The free Green's function as piecewise polynomials in τ; see `propagator.tabulate`."""
    entry: Int[Array, "N N"]
    """The entry of `table` for each pair of sites."""
    interacting: Int[Array, " hosts"]
    """The sites that can hold a vertex."""
    distance: Int[Array, "N N"]
    """The graph distance between two sites, with shortcuts over sites of weaker interaction."""
    delta_r: Whole
    """The largest distance that a move may span."""
    nearest: Int[Array, "N N"]
    """For each site, all sites in order of distance."""
    n_close: Int[Array, " N"]
    """For each site, the number of sites within `delta_r`, itself included."""
    hopping: Float[Array, "2 N N"]
    """The hopping matrices K↑ and K↓."""
    equal_time: Float[Array, "2 N N"]
    """The element of A between two sites at equal times, for each spin."""
    bonds: BySites
    """The weight of each pair of sites in a mean over bonds."""
    pair_class: Int[Array, "N N"]
    """The class of each pair of sites by its displacement, from `Pairs.index`."""
    pair_sign: BySites
    """The sign that an antiperiodic boundary gives to each pair, from `Pairs.sign`."""
    pair_counts: Float[Array, " *classes"]
    """The number of pairs in each class, from `Pairs.counts`."""
    layout: Layout


class State(NamedTuple):
    """The vertices of one chain, in n slots. Nothing else is carried from sweep to sweep."""

    sites: Int[Array, " n"]
    times: Float[Array, " n"]
    active: Bool[Array, " n"]
    """Whether the slot holds a vertex."""


class Chain(NamedTuple):
    """A chain during a sweep."""

    vertices: State
    inverses: tuple[Float[Array, "n n"], Float[Array, "n n"]]
    """M = (A + ε)⁻¹ of each spin, with zeros in the rows and columns of empty slots."""
