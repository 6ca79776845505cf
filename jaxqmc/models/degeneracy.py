"""Whether the lattice itself makes the ground state degenerate, so that a projection depends on its trial state."""

import numpy as np
from scipy.sparse import csgraph

from jaxqmc.models.hubbard import Hubbard, cached_by_model
from jaxqmc.models.levels import DEGENERATE
from jaxqmc.support.arrays import Floats


@cached_by_model
def cause(model: Hubbard) -> str | None:
    """Say why ground states at N↑ = N↓ = N/2 may differ in their two-point correlations, or return None.

    A spin that does not hop leaves two ground states, with that spin on either sublattice. No correlation of two sites
    tells them apart or connects them, unless they differ by the move of a single particle.
    """
    hoppings, free = model.hopping_matrices(), model.site_interactions() == 0
    if _excess(model, np.abs(hoppings).sum(axis=0)):
        return "the lattice falls into pieces with unequal sublattices, each of which has a free moment"
    if free.any() and any(_has_null_vector(matrix[:, free]) for matrix in hoppings):
        return "an orbital at zero energy lies wholly on sites without interaction"
    if any(_excess(model, each) == 2 for each in hoppings):
        return "one particle may sit in either of two pieces of the lattice, between which its spin cannot hop"
    if csgraph.connected_components(hoppings.any(axis=0))[0] > 1 and any(_excess(model, each) for each in hoppings):
        return "the lattice falls into pieces, in which a spin that cannot hop may choose its sublattice freely"
    return None


def _excess(model: Hubbard, hopping: Floats) -> int:
    """The sum of |N_A − N_B| over the pieces of the lattice that this hopping matrix holds together."""
    pieces = csgraph.connected_components(hopping != 0, directed=False)[1]
    return int(np.abs(np.bincount(pieces, model.lattice.parity)).sum())


def _has_null_vector(matrix: Floats) -> bool:
    values = np.linalg.svd(matrix, compute_uv=False)
    return bool(values[-1] <= DEGENERATE * values[0])
