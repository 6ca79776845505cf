"""The arrays that the LCT-AUX functions pass around, and the words and symbols that they share.

A *vertex* is an interaction event on one site at one time, with an auxiliary field s = ±1. The imaginary-time axis is
divided into short *windows* of equal width. A *slot* is a site and a time in a window, which either holds a vertex or
is empty. A sweep walks from window to window, and a *visit* is its update of one window, going up or down in time. In a
ground-state run, *short-projection chains* sample a half and a quarter of the projection length beside the main chain,
each on a time axis of its own. So does the *worm chain* of a run with dynamics, which `dynamics.worm` describes.

K is the hopping matrix, and η_i = ±1 the sublattice of site i. The *metric* D is diagonal in the sites, with η_i for ↑
and −η_i for ↓. The *modes* are the eigenvectors of K. docs/reference/theory.md derives the algorithm.

In shapes, N is the number of sites and h that of the larger sublattice. Each spin has n = 2h modes, and both together
m = 2n. The order r of a scattering matrix is m at finite temperature and n in the projector. *Sorted* sites are those
with η = +1 and then those with η = −1, each group padded to h.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxqmc.lctaux.derivatives.types import Variations
from jaxqmc.lctaux.dynamics.types import Times
from jaxqmc.lctaux.operators.forms import Forms

Scalar = Float[Array, ""]
Index = Int[Array, ""]
Green = Float[Array, "m m"]
"""The antisymmetric matrix A = (2G − 1)D, where G_μν = ⟨c_μ c†_ν⟩ in one configuration. The indices of ↑ come first.
This is equation (8) of docs/reference/theory.md.
"""
Scattering = Float[Array, "r r"]
"""The orthogonal matrix S that stands for a long product of propagators and vertices; see `propagation`."""


class Slots(NamedTuple):
    """The slots of a window, as a rule in the order of time and with those in use first."""

    site: Int[Array, "*windows slots"]
    time: Float[Array, "*windows slots"]
    """The time since the start of the window."""
    field: Int[Array, "*windows slots"]
    """The auxiliary field: 1 for s = +1, 2 for s = −1, and 0 where there is no vertex."""


class Vertex(NamedTuple):
    """Tables indexed by the field. On the two spins of its site, a slot's matrix is X = diagonal + flip σx.

    Changing the field of a slot on site i multiplies the weight by (α + γφ)² prior[new]/prior[old], where φ = η_i A[i↑,
    i↓] just before the slot. See equations (3), (16) and (18) of docs/reference/theory.md.
    """

    diagonal: Float[Array, "3"]
    flip: Float[Array, "3"]
    alpha: Float[Array, "3 3"]
    """α, by the old and the new field."""
    gamma: Float[Array, "3 3"]
    """γ, by the old and the new field."""
    prior: Float[Array, "3"]
    """The density ρ of empty slots, and then |Γ|/2 for each sign of a vertex."""


class Schedule(NamedTuple):
    """The visits that make up each kind of sweep. The last kind only computes the stored products."""

    length: Int[Array, "*kinds"]
    """The number of visits. The other arrays are padded beyond it."""
    live: Bool[Array, "*kinds"]
    """Whether the sweep updates and measures, as all but the last kind do."""
    moves_worm: Bool[Array, "*kinds"]
    """Whether it updates and measures the worm chain."""
    window: Int[Array, "*kinds visits"]
    upward: Bool[Array, "*kinds visits"]
    product: Int[Array, "*kinds visits"]
    """The index in `State.scattering` of the product that lies ahead of the visit, and that the visit replaces."""
    follows: Bool[Array, "*kinds visits"]
    """Whether the visit starts where the one before it ended."""
    worm_lag: Int[Array, "*kinds visits"]
    """In the worm chain, the number of windows from the origin up to the visit's start. Elsewhere it is negative."""
    measured: Float[Array, "*kinds visits"]
    """The share of the sweep's measurement that is made at the start of the visit."""
    central: Float[Array, "*kinds visits"]
    """The share of the window in the mean density of vertices, over the range of times that is measured."""
    overall: Float[Array, "*kinds visits"]
    """The same share, over all the times that the sweep reaches."""
    short_chains: Float[Array, "*kinds 2 visits"]
    """Like `measured`, for each of the two short-projection chains."""


class Geometry(NamedTuple):
    """The lattice, in the form that the proposals and the measurements need."""

    parity: Float[Array, " N"]
    """The sublattice sign η."""
    site_cdf: Float[Array, " N"]
    """The cumulative distribution of the site of a new slot, whose probability is proportional to the site's U."""
    position: Int[Array, " N"]
    """The index of each site among the sorted sites."""
    orbitals: Float[Array, "2 2 h h"]
    """By spin and sublattice, the amplitude on each site of the modes of positive energy."""
    site_weights: Float[Array, "2 n"]
    """The weights of two means over the sorted sites: a plain one, and one in proportion to each site's U."""
    bonds: Int[Array, "2 bonds"]
    """The two sorted sites of each bond."""
    across: Float[Array, "n n"]
    """(η_j − η_i)/4 times the sign from the boundary. It turns A↑↑ into G↑ between the sublattices."""
    members: Int[Array, "classes most"]
    """For each class of pairs with one displacement, the flat indices of its sorted pairs, padded with n²."""
    counts: Float[Array, "*displacement"]
    """The number of pairs in each class, in the shape of a correlation function."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """The settings that are fixed at compilation. Like a new shape, a new value compiles the sweep again."""

    max_windows: int
    block: int
    """The number of slots that are decided before the matrix A is brought up to date."""
    measured_slots: int
    """The number of a window's first slots whose changes a measurement sums over; see `neighbours`."""
    attractive: bool
    """Whether U < 0. The sampler always runs at |U|, and then exchanges spin and charge when it measures."""
    uniform: bool
    """Whether every site has the same U."""
    short_chains: bool
    """Whether the two short-projection chains are sampled too."""
    worm: bool
    """Whether the worm chain is sampled too."""
    distribution: bool
    """Whether the distribution of the staggered magnetisation is measured."""
    functions: tuple[tuple[str, Callable[..., Array]], ...]
    """The user's own observables, each with its name."""
    measures_in_float32: bool
    """Whether A and its neighbours are rounded to float32 before they are measured."""
    array_slopes: bool = False
    """Whether the derivatives take in the built-in arrays, and not only the scalars."""


class Params(NamedTuple):
    """Everything about a simulation that does not change. Build it with `prepare`."""

    modes: Float[Array, "2 N n"]
    """By spin, the amplitude of each mode on each site."""
    energies: Float[Array, "2 n"]
    """By spin, the energies of the modes: h that are not negative, and then their opposites."""
    boundary: Scattering
    """The scattering matrix at either end of the time axis: that of the identity, or the projector's trial state."""
    windows: Index
    """The number of windows on the main time axis."""
    width: Scalar
    """The length of a window in imaginary time."""
    interaction: Scalar
    """|U|, averaged over the sites."""
    shift: Scalar
    """δ = Γ + |U|/4, averaged over the sites. Γ is the free parameter of the expansion."""
    vertex: Vertex
    proposal_cdf: Float[Array, " capacity+1"]
    """The cumulative Poisson distribution of the number of empty slots in a window."""
    proposal_mean: Scalar
    """The mean of that distribution."""
    schedules: Schedule
    cycle: Int[Array, " period"]
    """The kinds of sweep that follow each other. `step` makes the first."""
    geometry: Geometry
    layout: Layout
    variations: Variations | None = None
    """For derivatives, if they are wanted."""
    times: Times | None = None
    """For correlations in imaginary time, if they are wanted."""
    operators: Forms | None = None
    """The one-body operators that are measured at equal times, on the sorted sites."""

    @property
    def capacity(self) -> int:
        """The most slots that a window's arrays can hold."""
        return self.proposal_cdf.shape[0] - 1

    @property
    def n_sites(self) -> int:
        return self.modes.shape[1]

    @property
    def ground_state(self) -> bool:
        return self.boundary.shape[0] == self.energies.shape[1]


class State(NamedTuple):
    """One Markov chain, between sweeps."""

    site: Int[Array, "max_windows capacity"]
    """Each row holds one window's vertices, in any order, and then empty slots. So do `time` and `field`."""
    time: Float[Array, "max_windows capacity"]
    field: Int[Array, "max_windows capacity"]
    scattering: Float[Array, "products r r"]
    """The stored products. The walk rests at a boundary between windows. First come the products from the start of time
    up to each boundary as far as that one, and then those between each boundary from there on and the end.
    """
    worm: Int[Array, "3"] | None = None
    """The worm's lag in windows, and the orbitals of its head and its tail. An orbital is spin × N + site."""
