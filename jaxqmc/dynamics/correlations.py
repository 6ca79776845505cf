"""The correlations in imaginary time that follow from those by displacement, whichever method measured them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.lattice import Lattice
from jaxqmc.models.pairs import pairs_of
from jaxqmc.observables.derived import over_momenta
from jaxqmc.support.arrays import namespace

CHANNELS = {"af_z": "szsz", "af_x": "sxsx", "cdw": "density_correlation", "pair": "pair_correlation"}
"""The correlation that each order parameter sums. All but the pairs' alternate between the sublattices."""
SUSCEPTIBILITIES = tuple(f"chi_{channel}" for channel in CHANNELS)
LOCAL = "chi_local_z"
"""The susceptibility of S^z on one site, as a mean over the sites."""
GREENS = ("green_up", "green_down")
DISPLACED = tuple(f"{name}_tau" for name in (*CHANNELS.values(), *GREENS))
"""⟨A_i(τ) B_j⟩, as arrays of shape (times, *Pairs.shape)."""
TWO_PARTICLE_ARRAYS = {
    name: channel
    for (channel, correlation), axis in zip(CHANNELS.items(), ("z", "x", "density", "pair"), strict=True)
    for name in (f"s_{channel}_tau", f"structure_factor_{axis}_tau", f"{correlation}_tau")
}
"""The spin, charge and pair arrays in imaginary time, each with its channel."""
GREEN_ARRAYS = {
    spin: (f"green_{spin}_tau", f"green_local_{spin}", f"green_momentum_{spin}_tau") for spin in ("up", "down")
}
"""The Green's functions in imaginary time, by spin."""


def order_channel(model: Hubbard) -> str:
    """The channel of the order parameter, whose correlation is the largest."""
    return "cdw" if model.U < 0 else "af_z"


def derive(lattice: Lattice, displaced: Mapping[str, Any]) -> dict[str, Any]:
    """The sums over pairs and over momenta of the arrays `DISPLACED`, followed by those. Leading axes are kept."""
    pairs, plain = pairs_of(lattice), {name.removesuffix("_tau"): displaced[name] for name in DISPLACED}

    def total(name: str, weights: Any) -> Any:
        return namespace(plain[name]).tensordot(plain[name], weights, len(pairs.shape)) / lattice.n_sites

    on_site = pairs.average(np.eye(lattice.n_sites)) * pairs.counts
    values = {
        f"s_{x}_tau": total(name, pairs.counts if x == "pair" else pairs.staggered) for x, name in CHANNELS.items()
    }
    values |= {name.replace("_", "_local_"): total(name, on_site) for name in GREENS}
    for name, sums in over_momenta(lattice, plain).items() if lattice.has_cell else ():
        spin = name.removeprefix("momentum_distribution_")
        values |= {f"{name}_tau": sums} if spin == name else {f"green_momentum_{spin}_tau": 1 - sums}
    return values | {name: displaced[name] for name in DISPLACED}
