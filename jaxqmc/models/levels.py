"""The energy scales of a model."""

import math

import numpy as np

from jaxqmc.models.hubbard import Hubbard

DEGENERATE = 1e-9
"""Levels below this fraction of the largest count as zero modes."""


def has_zero_modes(model: Hubbard) -> bool:
    """Whether the ground state at U = 0 is degenerate."""
    levels = np.abs(np.linalg.eigvalsh(model.hopping_matrices()))
    return bool(np.any(levels.min(axis=1) <= DEGENERATE * levels.max(axis=1)))


def shortest_projection(model: Hubbard) -> float:
    """Five times the inverse of a rough gap: the heavy spin's hopping at weak coupling, the exchange at strong."""
    interaction = abs(model.U)
    heavy, light = sorted(float(np.sqrt(np.mean(np.square(t)))) for t in (model.t_up, model.t_down))
    if not interaction or not light:
        return 0.0
    gap = min(heavy + interaction**2 / (16 * light), (heavy**2 + light**2) / interaction)
    return float(np.ceil(5 / gap)) if gap else math.inf
