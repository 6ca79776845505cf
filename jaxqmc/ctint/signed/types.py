"""The parameters and the state of a CT-INT chain with a sign.

Each vertex has a site, a time and an Ising *field* s = ±1. With d > ½ from `settings.shift`, and up to a constant,

    U (n↑ − ½)(n↓ − ½) = −(|U|d²/2) Σ_s Π_σ [1 + Δ_σ (½ − n_σ)],    Δ↑ = s/d,    Δ↓ = −sign(U) s/d.

A configuration therefore has the weight Π_p (|U_p|d²/2) Π_σ det(1 + Δ_σ g_σ). Here g_pq is the free Green's function
between the vertices p and q, less ½ for p = q, and Δ is diagonal. The chain samples the magnitude of that weight.
Vertices are kept in arrays of a fixed length, the *capacity*, whose entries are called *slots*.

In shapes, N is the number of sites, n the capacity, and b the number of slots that one move changes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Float, Int

from jaxqmc.ctint.types import BySites, Flag, Matrices, Real
from jaxqmc.observables.doping import Couplings


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """The settings that are fixed at compilation."""

    capacity: int
    block: int
    """The number of slots that one move changes."""
    moves: int
    """The number of moves in a sweep."""
    times: int
    """A sweep measures at so many evenly spaced times, and at as many vertices."""
    translation_invariant: bool


class Params(NamedTuple):
    """Everything a sweep needs. Only the layout and the shapes select a compilation."""

    beta: Real
    strengths: Float[Array, " 2"]
    """Δ↑ and Δ↓ for s = 1."""
    rates: Float[Array, " N"]
    """|U_i|d²/2 for each site."""
    couplings: Couplings
    table: Float[Array, "entries intervals 2 coefficients"]
    """The free Green's function as piecewise polynomials in τ; see `jaxqmc.ctint.table`."""
    entry: Int[Array, "N N"]
    """The entry of `table` for each pair of sites."""
    interacting: Int[Array, " hosts"]
    """The sites that can hold a vertex."""
    pair_class: Int[Array, "N N"]
    pair_sign: BySites
    pair_counts: Float[Array, " *classes"]
    """These three are `index`, `sign` and `counts` of the lattice's `Pairs`."""
    layout: Layout


class State(NamedTuple):
    """The vertices of one chain, in n slots. Nothing else is carried from sweep to sweep."""

    sites: Int[Array, " n"]
    times: Float[Array, " n"]
    fields: Int[Array, " n"]
    """The field of each vertex, and 0 in an empty slot."""
    new: Flag
    """Whether the chain has yet to make its first sweep."""


class Chain(NamedTuple):
    """A chain during a sweep."""

    vertices: State
    inverses: Matrices
    """M = (1/Δ + g)⁻¹ of each spin, with zeros in the rows and columns of empty slots."""
    sign: Real
    """The sign of the configuration's weight."""
