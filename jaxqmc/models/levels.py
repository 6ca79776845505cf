"""The single-particle levels of a model at U = 0, and the energy scales that follow from them."""

import math

import numpy as np

from jaxqmc.models.hubbard import Hubbard, cached_by_model
from jaxqmc.support.arrays import Floats

DEGENERATE = 1e-9
"""A level below this fraction of the largest counts as a zero mode, and levels that close count as degenerate."""


def has_zero_modes(model: Hubbard) -> bool:
    """Whether either spin has a level at zero energy, which makes the ground state at U = 0 degenerate."""
    levels = free_levels(model)
    return bool(np.any(levels.min(axis=1) <= DEGENERATE * levels.max(axis=1)))


@cached_by_model
def rough_gap(model: Hubbard) -> float:
    """Estimate the gap Δ that sets how fast a projection converges, to within a factor of a few.

        Δ = min(t_heavy + U²/(16 t_light),  (t_heavy² + t_light²)/|U|,  ε↑ + ε↓ + 4|U|/N)

    The first term is the scale of the heavier spin at weak coupling, and the second is the exchange at strong
    coupling. The third is the free gap, with ε the lowest |level| of each spin, plus the amount by which U splits
    degenerate levels on N sites. The hoppings are root mean squares over the bonds, and |U| is the mean over the sites.

    For a model without interaction or without hopping, infinity is returned.
    """
    interaction = float(np.abs(model.site_interactions()).mean())
    heavy, light = sorted(np.sqrt(np.mean(model.bond_hoppings() ** 2, axis=1)).tolist())
    if not interaction or not light:
        return math.inf
    splitting = free_levels(model).min(axis=1).sum() + 4 * interaction / model.lattice.n_sites
    return min(heavy + interaction**2 / (16 * light), (heavy**2 + light**2) / interaction, float(splitting))


def free_levels(model: Hubbard) -> Floats:
    """Return the magnitudes |ε| of the single-particle energies at U = 0, with the shape (2 spins, sites)."""
    return np.abs(np.linalg.eigvalsh(model.hopping_matrices()))
