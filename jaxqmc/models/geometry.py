"""A finite lattice, with the positions and momenta that go with its arrays."""

from dataclasses import dataclass, field

import numpy as np

from jaxqmc.models.cell import Cell
from jaxqmc.support.arrays import Floats, Integers
from jaxqmc.support.errors import InputError

_MAX_SITES = 200_000
"""Larger lattices are refused before they are built. One N × N matrix of this order would take 320 GB."""


@dataclass(frozen=True, eq=False, repr=False)
class Lattice:
    """A finite lattice. Build one with `lattice`, `chain`, `square`, `cubic`, `honeycomb` or `graph`.

    Sites are numbered from 0: by cell in C order, and within a cell in the order of the cell's sites. The arrays
    among the attributes below are read-only. A `graph` has no unit cell, so asking for its positions, displacements
    or momenta raises an `InputError`.

    Attributes:
        name: The name of a built-in lattice, the name of a lattice file without its suffix, "custom" for a cell
            that was given as a dictionary, or "graph".
        shape: The number of cells along each direction. For a graph, it holds the number of sites.
        boundaries: The boundary of each direction: "periodic", "antiperiodic" or "open".
        bonds: The two sites of each bond, with the shape (bonds, 2). A double bond is listed twice.
        parity: The sublattice sign η of each site. It is +1 on the sublattice A, which holds site 0, and −1 on B.
            It is 0 everywhere if the lattice is not `bipartite`.
        hopping: The factors on t↑ and t↓ of each bond, with the shape (2, bonds). They include the minus sign of
            a bond that crosses an antiperiodic edge.
        interaction: The factor on U of each site.
        energies: The energy of each site for ↑ and for ↓, with the shape (2, sites).
        crossings: How often each bond winds across the edge of each direction, with the shape (bonds, directions).
            The count is negative for a bond that leaves through the lower edge.
        cell: The unit cell, or None for a graph.
        parameters: The values of the cell's named parameters, such as `{"t_perp": 1.0}`.
        alternation: For each direction, 1 if a step of one cell exchanges the sublattices, and otherwise 0.
        built_in: False if the cell is the user's own. A result then stores the cell, and not only its name.

    Example:
        >>> import jaxqmc
        >>> ring = jaxqmc.chain(4)
        >>> ring.n_sites, ring.size, ring.boundary
        (4, '4', 'periodic')
        >>> ring.bonds.tolist()
        [[0, 1], [1, 2], [2, 3], [3, 0]]
        >>> ring.parity.tolist()
        [1, -1, 1, -1]
    """

    name: str
    shape: tuple[int, ...]
    boundaries: tuple[str, ...]
    bonds: Integers
    parity: Integers
    hopping: Floats
    interaction: Floats
    energies: Floats
    crossings: Integers
    cell: Cell | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    alternation: tuple[int, ...] = ()
    built_in: bool = True

    def __post_init__(self) -> None:
        for array in (self.bonds, self.parity, self.hopping, self.interaction, self.energies, self.crossings):
            array.setflags(write=False)

    @property
    def n_sites(self) -> int:
        """The number of sites, N."""
        return len(self.parity)

    @property
    def bipartite(self) -> bool:
        """Whether the sites divide into two sublattices, such that every hop leads from one to the other."""
        return bool(self.parity.any())

    @property
    def has_cell(self) -> bool:
        """Whether the lattice repeats a unit cell, and so has displacements and momenta."""
        return self.cell is not None

    @property
    def orbitals(self) -> int:
        """The number of sites in a unit cell. A graph counts as a single cell that holds all its sites."""
        return self.n_sites if self.cell is None else len(self.cell.sites)

    @property
    def periodic(self) -> bool:
        """Whether no direction is open. An antiperiodic direction counts as periodic here."""
        return "open" not in self.boundaries

    @property
    def uniform_interaction(self) -> bool:
        """Whether every site has the same factor on U."""
        return bool(np.ptp(self.interaction) == 0)

    @property
    def size(self) -> str:
        """The size as the command line spells it: "8" or "4x3"."""
        return "x".join(map(str, self.shape if len(set(self.shape)) > 1 else self.shape[:1]))

    @property
    def boundary(self) -> str:
        """The boundary as the command line spells it: "open" or "periodic,open"."""
        return ",".join(self.boundaries if len(set(self.boundaries)) > 1 else self.boundaries[:1])

    @property
    def vectors(self) -> Floats:
        """The primitive vectors a_i, with the shape (directions, Cartesian components)."""
        return np.array(self._cell.vectors)

    @property
    def reciprocal(self) -> Floats:
        """The reciprocal vectors b_j, for which a_i·b_j = 2π δ_ij, in the same shape as `vectors`."""
        return np.asarray(2 * np.pi * np.linalg.pinv(self.vectors).T)

    @property
    def basis(self) -> Floats:
        """The positions of the sites of the first cell, with the shape (orbitals, Cartesian components)."""
        return np.array([site.position for site in self._cell.sites])

    @property
    def positions(self) -> Floats:
        """The position of each site, with the shape (sites, Cartesian components)."""
        origins = _grid([np.arange(length) for length in self.shape]) @ self.vectors
        return (origins[..., None, :] + self.basis).reshape(self.n_sites, -1)

    @property
    def ordering_vector(self) -> Floats:
        """The wave vector Q of staggered order, in Cartesian components.

        The sublattice sign obeys η(r + R) = exp(iQ·R) η(r) for every translation R by whole cells. So Q is (π, π)
        on the square lattice, and zero on the honeycomb, where each cell holds both sublattices. A lattice
        that is not bipartite has no such vector, and raises an `InputError`.
        """
        if not self.bipartite:
            raise InputError("the lattice is not bipartite, so it has no staggered order and no ordering vector")
        return np.asarray(self.alternation) @ self.reciprocal / 2

    @property
    def steps(self) -> list[Integers]:
        """For each direction, the displacement in cells that each index of a correlation function stands for.

        Zero and the positive displacements come first, so that the index −1 is the displacement −1.
        """
        extents = [2 * m - 1 if edge == "open" else m for m, edge in zip(self.shape, self.boundaries, strict=True)]
        return [np.r_[0 : extent // 2 + 1, -((extent - 1) // 2) : 0] for extent in extents]

    def fractions(self, single_particle: bool = False) -> list[Floats]:
        """Return the momenta along each direction, in units of its reciprocal vector.

        Args:
            single_particle: Whether to give the momenta of one fermion, as in `momenta`.

        Returns:
            One array for each direction, in the order of `numpy.fft.fftfreq`.
        """
        return [
            np.fft.fftfreq(m) + (0.5 / m if single_particle and edge == "antiperiodic" else 0)
            for m, edge in zip(self.shape, self.boundaries, strict=True)
        ]

    def displacements(self) -> Floats:
        """Return the displacement r_j − r_i that belongs to each entry of a correlation function such as `szsz`.

        Returns:
            An array with the shape of the correlation function, and a last axis for the Cartesian components.
            It has one axis for each direction. If the cell has several sites, two axes come before those: the
            site of i within its cell, and that of j.

        Raises:
            InputError: If the lattice is a graph.

        Example:
            >>> import jaxqmc
            >>> jaxqmc.chain(4).displacements().tolist()
            [[0.0], [1.0], [2.0], [-1.0]]
            >>> jaxqmc.honeycomb(3).displacements().shape
            (2, 2, 3, 3, 2)
        """
        between = _grid(self.steps) @ self.vectors
        within = np.expand_dims(self.basis[None] - self.basis[:, None], tuple(range(2, 2 + len(self.shape))))
        return between + within if self.orbitals > 1 else between

    def momenta(self, single_particle: bool = False) -> Floats:
        """Return the momentum that belongs to each entry of a structure factor or of a momentum distribution.

        Args:
            single_particle: If true, give the momenta k of one fermion, as in a momentum distribution or in G(k).
                An antiperiodic boundary shifts those by half a step. Otherwise give the momenta q of a structure
                factor, which no boundary shifts.

        Returns:
            An array with one axis for each direction, and a last axis for the Cartesian components.

        Raises:
            InputError: If the lattice is a graph.

        Example:
            >>> import numpy as np
            >>> import jaxqmc
            >>> ring = jaxqmc.chain(4, "antiperiodic")
            >>> (ring.momenta()[:, 0] / np.pi).round(2).tolist()
            [0.0, 0.5, -1.0, -0.5]
            >>> (ring.momenta(single_particle=True)[:, 0] / np.pi).round(2).tolist()
            [0.25, 0.75, -0.75, -0.25]
        """
        return _grid(self.fractions(single_particle)) @ self.reciprocal

    @property
    def _cell(self) -> Cell:
        if self.cell is None:
            raise InputError("a graph has no positions or momenta: describe it as a unit cell")
        return self.cell

    def __repr__(self) -> str:
        values = "".join(f", {name}={value:g}" for name, value in self.parameters.items())
        return f"Lattice({self.name} {self.size}, {self.boundary}, {self.n_sites} sites{values})"


def check_count(n_sites: int) -> None:
    """Refuse a number of sites that is too small or too large for a lattice."""
    if n_sites < 2:
        raise InputError("the size is too small: a lattice needs at least two sites")
    if n_sites > _MAX_SITES:
        raise InputError(f"{n_sites} sites cannot fit in memory: every method stores matrices of that order")


def _grid(axes: list[Floats] | list[Integers]) -> Floats:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).astype(float)
