"""The arrays that the LCT-AUX functions pass around.

Shapes: N sites; n = 2h modes for each spin (N unless the sublattices differ in size); r = 2n at finite
temperature and n in the projector.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jax import Array


def _static() -> Any:
    return field(metadata={"static": True})


class Slots(NamedTuple):
    """Points of a window in the order of time. Those in use come first."""

    site: Array
    time: Array
    """From the start of the window."""
    field: Array
    """The auxiliary field: 1 for s = +1, 2 for s = −1, and 0 where there is no vertex."""


class Vertex(NamedTuple):
    """The vertex algebra, indexed by the field. On a site's two spins, a vertex is X = diagonal + flip σx."""

    diagonal: Array
    flip: Array
    alpha: Array
    """(3, 3) by old and new field: the weight changes by (α + γ φ)² prior[new]/prior[old], φ = η A[i↑, i↓]."""
    gamma: Array
    prior: Array
    """The density of empty slots, then |Γ|/2 twice."""


class Schedule(NamedTuple):
    """The visits to windows that make up a sweep. It begins and ends at τ = 0."""

    length: Array
    window: Array
    upward: Array
    turn: Array
    """Whether the direction reverses after the visit."""
    measured: Array
    """The share of the sweep's measurement that is made at the start of the visit."""
    central: Array
    """The share of the window's vertices in the mean density, over the same range of times."""
    overall: Array
    """The same over all times."""
    contrast: Array
    """Weights that compare the projector's times Θ/4 and 3Θ/4 with its measured range."""


class Geometry(NamedTuple):
    parity: Array
    bonds: Array
    """(N, N) weights that average over bonds."""
    members: Array
    """(classes, most pairs in a class) flat indices of the pairs of each displacement, padded with N²."""
    counts: Array
    """The number of pairs in each class, in the shape of a correlation function."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params:
    """Everything about a simulation that does not change. Build it with `prepare`."""

    modes: Array
    energies: Array
    boundary: Array
    """(r, r) the scattering matrix at either end of the time axis."""
    windows: Array
    width: Array
    interaction: Array
    """|U|"""
    shift: Array
    """δ = Γ + |U|/4"""
    vertex: Vertex
    proposal_cdf: Array
    """(capacity + 1,) the Poisson distribution of the number of empty slots in a window."""
    proposal_mean: Array
    schedule: Schedule
    geometry: Geometry
    max_windows: int = _static()
    block: int = _static()
    """How many slots are updated between two products with A."""
    probes: int = _static()
    """How many slots a measurement looks at."""
    attractive: bool = _static()
    distribution: bool = _static()
    functions: tuple[tuple[str, Callable[..., Array]], ...] = _static()

    @property
    def capacity(self) -> int:
        return self.proposal_cdf.shape[0] - 1

    @property
    def ground_state(self) -> bool:
        return self.boundary.shape[0] == self.energies.shape[1]


class State(NamedTuple):
    """One chain, between sweeps."""

    site: Array
    """(max_windows, capacity) like `time` and `field`: each window's vertices, in any order, then empty slots."""
    time: Array
    field: Array
    scattering: Array
    """(max_windows + 1, r, r) at each boundary of a window, the product from there to the end of time."""
    green: Array
    """(2n, 2n) the antisymmetric matrix A = (2G − 1)D at τ = 0, in the eigenbasis."""
