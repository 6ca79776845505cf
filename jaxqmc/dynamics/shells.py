"""The Green's function of an added particle in each set of free orbitals that symmetry makes equivalent."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.levels import DEGENERATE
from jaxqmc.models.pairs import pairs_of
from jaxqmc.support.arrays import Floats

_MOST = 8


class Shell(NamedTuple):
    energy: float
    """Its free level above the lowest empty one, in units of the highest level."""
    weights: Floats
    """Of `Pairs.shape`. Summed with G by displacement, they give the mean of ⟨c c†⟩ over its orbitals."""


@lru_cache(maxsize=4)
def shells(model: Hubbard, spin: int) -> list[Shell]:
    """The lowest few at or above the Fermi level.

    Free levels can coincide by accident, as on the square lattice's Fermi surface. A matrix with the form of the
    second-order self-energy has the true symmetry, and parts those.
    """
    levels, orbitals = np.linalg.eigh(model.hopping_matrices())
    levels /= np.maximum(np.abs(levels).max(axis=1, keepdims=True), 1e-300)
    free = (orbitals * np.exp(-3 * levels)[:, None]) @ orbitals.mT
    interaction, pairs = model.lattice.interaction, pairs_of(model.lattice)
    second_order = free[spin] * free[1 - spin] ** 2 * np.outer(interaction, interaction)
    empty = levels[spin] > -DEGENERATE
    energies, projectors = [], []
    for level, members in _equal(levels[spin, empty], orbitals[spin][:, empty], 1.0):
        values, mixing = np.linalg.eigh(members.T @ second_order @ members)
        for _, shell in _equal(values, members @ mixing, np.abs(second_order).max()):
            energies.append(level - levels[spin, empty][0])
            projectors.append(pairs.average(pairs.sign * (shell @ shell.T)).ravel())
        if len(energies) >= _MOST:
            break
    # With an open boundary, the average over displacements mixes the shells. The dual basis parts them again.
    roots = np.sqrt(pairs.counts.ravel())
    duals = np.linalg.pinv(np.array(projectors) * roots, 1e-2).T * roots
    return [Shell(energy, dual.reshape(pairs.shape)) for energy, dual in zip(energies, duals, strict=True)]


def _equal(values: Floats, columns: Floats, scale: float) -> list[tuple[float, Floats]]:
    """Each distinct one of the ascending values, with its columns."""
    starts = np.flatnonzero(np.diff(values) > DEGENERATE * scale) + 1
    return list(zip(values[np.r_[0, starts]], np.split(columns, starts, axis=1), strict=True))
