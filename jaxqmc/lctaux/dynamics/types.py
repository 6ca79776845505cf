"""The tables for measuring correlations in imaginary time.

After a sweep, a *pass* carries G(τ, 0) up the time axis. It starts at an *origin*, the time called 0 here, which is the
start of a window. A *lag* τ is a time since the origin.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxqmc.lctaux.operators.forms import Forms


class Origins(NamedTuple):
    """The origins: one on the time axis of each other chain, and then those on the main axis."""

    window: Int[Array, "*origins"]
    """The window that starts at the origin."""
    product: Int[Array, "*origins"]
    """The index in `State.scattering` of the product that lies ahead of the origin."""
    advance: Int[Array, "*origins"]
    """The number of windows between the boundary where the sweep's walk rests and the origin."""
    reach: Int[Array, "*origins"]
    """The number of windows that the pass crosses."""
    shares: Float[Array, "*origins 4"]
    """The origin's weight in the samples of the main chain, of each short-projection chain and of the worm chain. The
    short chains measure only the integrals over τ.
    """
    limited: Bool[Array, "*origins"]
    """Whether the pass splits what it measures into a bounded part and an excess; see `worm`."""


class Stops(NamedTuple):
    """Ranges of lags in which a pass measures, in rising order. Each lies within one window."""

    first: Int[Array, " max_windows+1"]
    """For each window after the origin, the index of its first range."""
    start: Float[Array, " stops"]
    """The start of each range, as a time since the start of its window."""
    width: Float[Array, " stops"]
    lag: Float[Array, " stops"]
    """The start of each range, as a time since the origin."""

    def crossed(self, windows: Int[Array, ""]) -> Float[Array, " stops"]:
        """The width of each range that lies in the first so many `windows`, and zero for the others."""
        return jnp.where(jnp.arange(len(self.width)) < self.first[windows], self.width, 0)


class Classes(NamedTuple):
    """The pairs of sites, grouped into classes that each have one displacement."""

    members: Int[Array, "most classes"]
    """The flat indices iN + j of the pairs in each class."""
    shares: Float[Array, "most classes"]
    """Each pair's weight in the mean over its class, times the sign from the boundary. Padding has zero."""
    staggered: Float[Array, "*displacement"]
    """η_i η_j for each class."""


class Free(NamedTuple):
    """The control variate of the integrals over τ: the correlations of free particles, damped at the rate |U|.

    Each mode m has the Green's function G_m(τ) = exp(`height` − τ `rate`).
    """

    height: Float[Array, "2 n"]
    rate: Float[Array, "2 n"]
    overlap: Float[Array, "2 2 n n"]
    """For each two spins, the squared overlaps of their modes, without the padding sites."""
    integral: Float[Array, "2 2"]
    """∫ dτ Σ_ij G_ijσ G_ijσ′ for each two spins, in closed form."""
    weights: Float[Array, "further 2 2 n n"]
    """For the local susceptibility and then for each operator, the factor on G_m G_l, by the two spins and modes."""
    integrals: Float[Array, " further"]
    """The integrals of those sums, in closed form."""


class Frequencies(NamedTuple):
    """The tables of the Fourier transform to Matsubara frequencies.

    Two sites are of one *kind* if a translation that leaves the model unchanged takes one to the other.
    """

    omega: Float[Array, " frequencies"]
    kind: Float[Array, "N kinds"]
    """The weight of each site in the mean over the sites of each kind."""
    partner: Int[Array, "N N"]
    """For each site, all sites in the order of their displacement from it, or in their own order if the model is not
    translation invariant.
    """
    sign: Float[Array, "N N"]
    """The sign from the boundary between each site and each of its partners."""
    alike: Bool[Array, "kinds N"]
    """Whether a site of each kind lies on the same sublattice as each of its partners."""


class Worm(NamedTuple):
    """Where the worm may lie."""

    origin: Origins
    """The origin of the worm chain, where the tail lies."""
    longest: Int[Array, ""]
    """The largest lag of the head, in windows."""


class Operators(NamedTuple):
    """The one-body operators that a pass measures, on the sites in their own order."""

    tau: Forms | None
    """Those that are measured at the user's times."""
    chi: Forms | None
    """Those whose correlation is integrated."""
    paired: Forms | None
    """Of both, the components that have a value in each configuration."""


class Times(NamedTuple):
    """Everything that the passes need, beyond the other fields of `Params`."""

    origins: Origins
    used: Int[Array, ""]
    """The number of origins in use. The rest are padding."""
    longest: Float[Array, ""]
    """The lag at which a pass ends, if the axis does not end sooner."""
    grid: Stops
    """The lags that the user asked for, as ranges of no width. At finite temperature they end at β/2."""
    strata: Stops
    """The *strata*, which divide the range of an integral over τ. Each is measured at one random lag."""
    classes: Classes
    free: Free
    frequencies: Frequencies | None
    worm: Worm | None
    operators: Operators
