"""The *shells* of a lattice, which are the sets of free orbitals that symmetry makes equivalent.

Projected onto one shell, the Green's function of an added particle holds only the levels of that symmetry. That makes
its slowest decay easier to fit.
"""

from typing import NamedTuple

import numpy as np

from jaxqmc.models.hubbard import Hubbard, cached_by_model
from jaxqmc.models.levels import DEGENERATE
from jaxqmc.models.pairs import pairs_of
from jaxqmc.support.arrays import Floats

_MOST = 8
"""No higher free level is added once there are this many shells, since the gap is sought among the low ones."""


class Shell(NamedTuple):
    """One shell, and the means to project a Green's function onto it."""

    energy: float
    """The distance of its free level above the lowest empty one, in units of the highest free level."""
    weights: Floats
    """An array of the shape `Pairs.shape`. Multiplied by G at each displacement and summed, it gives the mean of ⟨c(τ)
    c†⟩ over the shell's orbitals.
    """


@cached_by_model
def shells(model: Hubbard, spin: int) -> list[Shell]:
    """The lowest few shells of one spin, at or above the Fermi level.

    Free levels can coincide by accident, as on the Fermi surface of the square lattice. They are separated by the
    eigenvalues of a matrix that has only the true symmetry of the model. It has the form of the second-order
    self-energy, U_i U_j g_ij g′_ij², where g and g′ are free propagators of this spin and the other.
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
    # With an open boundary, the average over displacements mixes the shells. The dual basis separates them.
    roots = np.sqrt(pairs.counts.ravel())
    duals = np.linalg.pinv(np.array(projectors) * roots, 1e-2).T * roots
    return [Shell(energy, dual.reshape(pairs.shape)) for energy, dual in zip(energies, duals, strict=True)]


def _equal(values: Floats, columns: Floats, scale: float) -> list[tuple[float, Floats]]:
    """Group the ascending `values` that are equal relative to `scale`, and return each with its `columns`."""
    starts = np.flatnonzero(np.diff(values) > DEGENERATE * scale) + 1
    return list(zip(values[np.r_[0, starts]], np.split(columns, starts, axis=1), strict=True))
