"""The arrays that the LCT-AUX functions pass around. Numbers in brackets are the equations of docs/theory.md.

Shapes: N sites; h sites in the larger sublattice, and n = 2h modes for each spin; m = 2n orbitals in all; r = m at
finite temperature and n in the projector. *Sorted* sites are those of sublattice A and then of B, each padded to h.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxqmc.lctaux.derivatives.types import Variations
from jaxqmc.lctaux.dynamics.types import Times

Scalar = Float[Array, ""]
Index = Int[Array, ""]
Green = Float[Array, "m m"]
"""The antisymmetric matrix A = (2G − 1)D of (8), with the modes of ↑ first."""
Scattering = Float[Array, "r r"]
"""The orthogonal matrix S of (11)."""


class Slots(NamedTuple):
    """Points of a window in the order of time. Those in use come first."""

    site: Int[Array, "*windows slots"]
    time: Float[Array, "*windows slots"]
    """From the start of the window."""
    field: Int[Array, "*windows slots"]
    """The auxiliary field: 1 for s = +1, 2 for s = −1, and 0 where there is no vertex."""


class Vertex(NamedTuple):
    """The vertex algebra, indexed by the field. On a site's two spins, a vertex is X = diagonal + flip σx."""

    diagonal: Float[Array, "3"]
    flip: Float[Array, "3"]
    alpha: Float[Array, "3 3"]
    """By old and new field: the weight changes by (α + γ φ)² prior[new]/prior[old], φ = η A[i↑, i↓]."""
    gamma: Float[Array, "3 3"]
    prior: Float[Array, "3"]
    """The density of empty slots, then |Γ|/2 twice."""


class Schedule(NamedTuple):
    """The visits to windows that make up each kind of sweep."""

    length: Int[Array, "*kinds"]
    live: Bool[Array, "*kinds"]
    """False for the pass that only computes the stored products."""
    window: Int[Array, "*kinds visits"]
    upward: Bool[Array, "*kinds visits"]
    product: Int[Array, "*kinds visits"]
    """Where in `State.scattering` the product ahead lies, which the visit replaces."""
    follows: Bool[Array, "*kinds visits"]
    """Whether it starts where the visit before it ended."""
    measured: Float[Array, "*kinds visits"]
    """The share of the sweep's measurement that is made at the start of the visit."""
    central: Float[Array, "*kinds visits"]
    """The share of the window's vertices in the mean density, over the same range of times."""
    overall: Float[Array, "*kinds visits"]
    """The same over all the times that the sweep reaches."""
    short_chains: Float[Array, "*kinds 2 visits"]
    """Like `measured`, for the chains with a half and a quarter of the projection."""


class Geometry(NamedTuple):
    parity: Float[Array, " N"]
    site_cdf: Float[Array, " N"]
    """Sites are proposed in proportion to their U."""
    position: Int[Array, " N"]
    """Of each site among the sorted ones."""
    orbitals: Float[Array, "2 2 h h"]
    """By spin and sublattice, the amplitude on each site of the modes of positive energy."""
    site_weights: Float[Array, "2 n"]
    """They average over the sorted sites: plainly, and in proportion to U."""
    bonds: Int[Array, "2 bonds"]
    """Their sorted sites."""
    across: Float[Array, "n n"]
    """(η_j − η_i)/4 with the sign of the boundary, which turns A into G."""
    members: Int[Array, "classes most"]
    """Flat indices of the sorted pairs of each displacement, padded with n²."""
    counts: Float[Array, "*displacement"]
    """The number of pairs in each class, in the shape of a correlation function."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """What selects a compilation, apart from shapes."""

    max_windows: int
    block: int
    """How many slots are updated between two products with A."""
    measured_slots: int
    """How many slots a measurement looks at."""
    attractive: bool
    uniform: bool
    """Whether every site has the same U."""
    short_chains: bool
    """Whether the two shorter projections are sampled too."""
    distribution: bool
    functions: tuple[tuple[str, Callable[..., Array]], ...]


class Params(NamedTuple):
    """Everything about a simulation that does not change. Build it with `prepare`."""

    modes: Float[Array, "2 N n"]
    energies: Float[Array, "2 n"]
    boundary: Scattering
    """At either end of the time axis."""
    windows: Index
    width: Scalar
    interaction: Scalar
    """|U|, averaged over the sites."""
    shift: Scalar
    """δ = Γ + |U|/4, likewise."""
    vertex: Vertex
    proposal_cdf: Float[Array, " capacity+1"]
    """The Poisson distribution of the number of empty slots in a window."""
    proposal_mean: Scalar
    schedules: Schedule
    cycle: Int[Array, " period"]
    """The kinds of sweep that follow each other. `step` makes the first."""
    geometry: Geometry
    layout: Layout
    variations: Variations | None = None
    """For derivatives, if they are wanted."""
    times: Times | None = None
    """For correlations in imaginary time, if they are wanted."""

    @property
    def capacity(self) -> int:
        return self.proposal_cdf.shape[0] - 1

    @property
    def n_sites(self) -> int:
        return self.modes.shape[1]

    @property
    def ground_state(self) -> bool:
        return self.boundary.shape[0] == self.energies.shape[1]


class State(NamedTuple):
    """One chain, between sweeps."""

    site: Int[Array, "max_windows capacity"]
    """Like `time` and `field`: each window's vertices, in any order, then empty slots."""
    time: Float[Array, "max_windows capacity"]
    field: Int[Array, "max_windows capacity"]
    scattering: Float[Array, "products r r"]
    """The products from the start of time up to where the walk rests, then those from the end down to it."""
