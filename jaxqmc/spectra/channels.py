"""The channels of a spectrum, and their correlations in imaginary time at chosen momenta."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxqmc.models.lattice import Lattice
from jaxqmc.models.pairs import pairs_of
from jaxqmc.results import Result, queries
from jaxqmc.spectra import path
from jaxqmc.support.arrays import Arrays, Floats
from jaxqmc.support.errors import InputError

CORRELATIONS = {
    "up": "green_up",
    "down": "green_down",
    "z": "szsz",
    "x": "sxsx",
    "density": "density_correlation",
    "pair": "pair_correlation",
}
"""This gives the correlation function from which the spectrum of each channel is found."""
CONDUCTIVITY = "conductivity"
"""This channel is the optical conductivity along x, which follows from the correlation of the current."""
NAMES = (*CORRELATIONS, CONDUCTIVITY)
FERMIONS = ("up", "down")
"""These channels have a single-particle spectral function A(k, ω). The others have a dynamic structure factor."""


class Channel(NamedTuple):
    """One kind of spectrum, at the momenta of a path.

    Its arrays have a row for each momentum, and a last row for the local spectrum, which is the mean over the
    Brillouin zone. They also have an axis of branches. A fermion has two branches, for adding a particle and for adding
    a hole, and the other channels have one. The conductivity has a single row, at zero momentum.

    Attributes:
        name: One of the `NAMES`.
        lattice: The lattice of the result.
        momenta: The momenta in units of the reciprocal vectors, with the shape (momenta, directions).
    """

    name: str
    lattice: Lattice
    momenta: Floats

    @classmethod
    def of(cls, name: str, lattice: Lattice, corners: path.Corners | None) -> "Channel":
        """Return the channel along the path through `corners`, or along the default path. A graph has no momenta."""
        if name == CONDUCTIVITY:
            return cls(name, lattice, np.zeros((1, len(lattice.vectors))))
        if corners is None and not lattice.has_cell:
            return cls(name, lattice, np.zeros((0, 1)))
        if not lattice.has_cell:
            raise InputError("a graph has no momenta, and so no path: describe it as a unit cell")
        return cls(name, lattice, path.along(lattice, path.corners(lattice, corners), name in FERMIONS))

    @property
    def labels(self) -> list[str]:
        """The name of each row."""
        return [*map(path.label, self.momenta), *["local"] * (self.name != CONDUCTIVITY)]

    @property
    def source(self) -> str:
        """The array of a result that holds the channel's correlation."""
        return "current_tau" if self.name == CONDUCTIVITY else f"{CORRELATIONS[self.name]}_tau"

    def weights(self, row: int) -> Floats:
        """Return the weights w, as (branch, i, j), that make this row's correlation Σ_ij w_ij ⟨A_i(τ) A†_j⟩.

        A is the channel's operator on a site. A fermion's correlation is averaged over the sites of a cell, and its
        holes follow from its particles by particle-hole symmetry. The other channels have the weights of their
        equal-time structure factors.
        """
        lattice, n = self.lattice, self.lattice.n_sites
        alternating, matrix = np.outer(lattice.parity, lattice.parity), np.eye(n)
        if row < len(self.momenta):
            phases, orbital = (
                lattice.positions @ (self.momenta[row] @ lattice.reciprocal),
                np.arange(n) % lattice.orbitals,
            )
            matrix = np.cos(np.subtract.outer(phases, phases))
            if self.name in FERMIONS:
                matrix *= np.equal.outer(orbital, orbital)
            elif lattice.orbitals > 1 and self.name != "pair":
                matrix *= alternating
        return np.array([matrix, matrix * alternating] if self.name in FERMIONS else [matrix]) / n

    def rows(self, displaced: Floats) -> Floats:
        """Turn a correlation by displacement, (..., times, *Pairs.shape), into (..., row, branch, times)."""
        if self.name == CONDUCTIVITY:
            return displaced[..., None, None, :]
        pairs, rows = pairs_of(self.lattice), range(len(self.momenta) + 1)
        sign = pairs.sign if self.name in FERMIONS else 1
        weights = np.array([[pairs.average(sign * x) * pairs.counts for x in self.weights(row)] for row in rows])
        axes = list(range(-len(pairs.shape), 0))
        return np.moveaxis(np.tensordot(displaced, weights, (axes, axes)), -3, -1)

    def correlation(self, result: Result, deviations: Arrays) -> tuple[Floats, Floats]:
        """Return the mean and the deviations of the channel's correlation in imaginary time.

        The mean has the shape (row, branch, times). The deviations have one more axis in front, for the blocks of the
        error analysis. The covariance of two entries of the mean is the sum over the blocks of their deviations'
        product.
        """
        return self.rows(result[self.source].mean), self.rows(deviations[self.source])


def deviations(result: Result, channels: Sequence[Channel]) -> Arrays:
    """Return the jackknife's deviations of all that these channels need, by name, from a single error analysis."""
    conducting = any(channel.name == CONDUCTIVITY for channel in channels)
    if conducting and not result.problem.currents:
        raise InputError("this run has no current correlation: it and any run merged with it need --currents")
    if not result.problem.dynamics:
        raise InputError("this run has no correlations in imaginary time: make it with dynamics (--dynamics)")
    return queries.deviations(result, [*(channel.source for channel in channels), *["chi_current"] * conducting])


def correlations(result: Result, channels: Sequence[Channel]) -> list[tuple[Floats, Floats]]:
    """Return the `Channel.correlation` of each channel."""
    found = deviations(result, channels)
    return [channel.correlation(result, found) for channel in channels]
