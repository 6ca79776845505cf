"""The operators on one site whose correlations in imaginary time are measured."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqmc.exact.fock import Sector, Species
from jaxqmc.support.arrays import Floats


class Operator(NamedTuple):
    """The operator A†_i of a correlation ⟨A_i(τ) A†_j⟩.

    Particle-hole symmetry makes ⟨S⁺S⁻⟩ equal to ⟨S⁻S⁺⟩, and likewise for the pairs, so one of the two is enough.
    """

    change: tuple[int, int]
    """How many particles of each spin the operator adds."""
    apply: Callable[[Sector, int, Floats], Floats]
    """Given a sector, a site i and states ψ[x, y, m], this returns A†_i ψ, up to a sign that all sites share."""

    @property
    def fermionic(self) -> bool:
        return sum(self.change) % 2 == 1


def ladder(spin: Species, change: int, site: int, states: Floats) -> Floats:
    """Apply c†_i if `change` is 1, c_i if it is −1, and nothing if it is 0, along the first axis of `states`."""
    if not change:
        return states
    other = spin.changed(change)
    fewer, more, sign = (spin if change > 0 else other).create(site)
    source, target = (fewer, more) if change > 0 else (more, fewer)
    result = np.zeros((len(other), *states.shape[1:]))
    result[target] = sign[:, None, None] * states[source]
    return result


def _changing(up: int, down: int, factor: float = 1.0) -> Operator:
    """`factor` times the operator that adds `up` and `down` particles to a site. Each is 1, 0 or −1."""

    def apply(sector: Sector, site: int, states: Floats) -> Floats:
        half = ladder(sector.down, down, site, states.swapaxes(0, 1)).swapaxes(0, 1)
        return factor * ladder(sector.up, up, site, half)

    return Operator((up, down), apply)


def _diagonal(up: float, down: float) -> Operator:
    """The operator up (n↑ − ½) + down (n↓ − ½)."""

    def apply(sector: Sector, site: int, states: Floats) -> Floats:
        first, second = (spin.occupied[:, site] - 0.5 for spin in (sector.up, sector.down))
        return np.add.outer(up * first, down * second)[..., None] * states

    return Operator((0, 0), apply)


OPERATORS = {
    "szsz": _diagonal(0.5, -0.5),
    "sxsx": _changing(1, -1, 0.5**0.5),
    "density_correlation": _diagonal(1, 1),
    "pair_correlation": _changing(1, 1, 2**0.5),
    "green_up": _changing(1, 0),
    "green_down": _changing(0, 1),
}
"""The operators by the name of their correlation: S^z, S⁺/√2, n − 1, √2 c†↑c†↓, c†↑ and c†↓."""
