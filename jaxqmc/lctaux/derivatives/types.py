"""The arrays that derivatives add to `Params`.

A *direction* is a parameter in which the run differentiates; `jaxqmc.derivatives.slopes.directions` lists them. A
*variant* is the model after a small step in one direction. After a sweep, its configuration is measured in the model
and in every variant at a few times, the *measuring points*.
"""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int


class Variant(NamedTuple):
    """What the step changes. The fields up to `site_weights` replace those of `Params` and of its `Geometry`."""

    modes: Float[Array, "*variants 2 N n"]
    energies: Float[Array, "*variants 2 n"]
    boundary: Float[Array, "*variants r r"]
    interaction: Float[Array, "*variants"]
    shift: Float[Array, "*variants"]
    orbitals: Float[Array, "*variants 2 2 h h"]
    site_weights: Float[Array, "*variants 2 n"]
    couplings: Float[Array, "*variants N"]
    """The relative change of each site's U."""
    step: Float[Array, "*variants"]
    """The size of the step, with its sign. It is infinite where no step can be taken, which makes the slope zero."""


class Route(NamedTuple):
    """The visits to windows that build the products on both sides of each measuring point.

    On each time axis in turn, the route goes down from the end to the first point, and then up from the start to the
    last.
    """

    window: Int[Array, " visits"]
    upward: Bool[Array, " visits"]
    fresh: Bool[Array, " visits"]
    """Whether the visit begins a new product, at an end of the axis."""
    point: Int[Array, " visits"]
    """The index of the measuring point at the window's start, or `MEASURING_POINTS` if there is none."""
    axis: Int[Array, " visits"]
    """0 for the main chain, and 1 and 2 for the short-projection chains."""
    lengths: Int[Array, "2"]
    """The number of visits on the main axis, and the number on all axes."""
    spans: Bool[Array, "axes max_windows"]
    """Which windows belong to each axis."""
    central: Float[Array, "axes max_windows"]
    """The share of each window in the density of vertices, over the range of times where the points lie."""
    shares: Float[Array, " axes"]
    """The weight of one measuring point in the mean over its axis."""


class Variations(NamedTuple):
    """Everything that the derivatives need, beyond the other fields of `Params`."""

    variants: Variant
    """The leading axes are (2, directions), for a step forward and a step back. The first direction is U, which changes
    no matrix.
    """
    beside: Float[Array, "n n"]
    """cos δq·(r_i − r_j) between the sorted sites. δq leads from the peak of the structure factor to the momentum
    beside it, which the correlation ratio needs.
    """
    route: Route
