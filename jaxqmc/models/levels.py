"""The energy scales of a model."""

import math
from functools import lru_cache

import numpy as np

from jaxqmc.models.hubbard import Hubbard
from jaxqmc.support.arrays import Floats

DEGENERATE = 1e-9
"""Levels below this fraction of the largest count as zero modes."""


def has_zero_modes(model: Hubbard) -> bool:
    """Whether the ground state at U = 0 is degenerate."""
    levels = free_levels(model)
    return bool(np.any(levels.min(axis=1) <= DEGENERATE * levels.max(axis=1)))


@lru_cache(maxsize=4)
def rough_gap(model: Hubbard) -> float:
    """The rate at which a projector converges, to within a factor of a few.

    It is the least of the heavy spin's hopping at weak coupling, the exchange at strong coupling, and the free gap
    plus 4|U|/N, since U splits degenerate free levels by about |U|/N.
    """
    interaction = float(np.abs(model.site_interactions()).mean())
    heavy, light = sorted(np.sqrt(np.mean(model.bond_hoppings() ** 2, axis=1)).tolist())
    if not interaction or not light:
        return math.inf
    splitting = free_levels(model).min(axis=1).sum() + 4 * interaction / model.lattice.n_sites
    return min(heavy + interaction**2 / (16 * light), (heavy**2 + light**2) / interaction, float(splitting))


def free_levels(model: Hubbard) -> Floats:
    """|ε| of each spin's modes at U = 0."""
    return np.abs(np.linalg.eigvalsh(model.hopping_matrices()))
