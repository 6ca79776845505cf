"""A finite bipartite lattice, with the positions and momenta that go with its arrays."""

from dataclasses import dataclass, field

import numpy as np

from jaxqmc.models.cell import Cell
from jaxqmc.support.arrays import Floats, Integers
from jaxqmc.support.errors import InputError

_MAX_SITES = 200_000


@dataclass(frozen=True, eq=False, repr=False)
class Lattice:
    """A bipartite graph. Build one with `lattice`, `chain`, `square`, `cubic`, `honeycomb` or `graph`.

    Sites are numbered by cell in C order, and within a cell in the order of its sites.
    """

    name: str
    shape: tuple[int, ...]
    """Cells along each direction; for a `graph`, the number of sites."""
    boundaries: tuple[str, ...]
    """The boundary of each direction."""
    bonds: Integers
    """(bonds, 2) site pairs. A double bond is listed twice."""
    parity: Integers
    """(sites,) the sublattice sign η: +1 on A, which holds site 0, and −1 on B."""
    hopping: Floats
    """(2, bonds) the factors on t↑ and t↓, with the sign of an antiperiodic edge."""
    interaction: Floats
    """(sites,) the factors on U."""
    crossings: Integers
    """(bonds, directions) how often each bond leaves through the far edge; negative for the near one."""
    cell: Cell | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    """The values of the cell's named parameters."""
    alternation: tuple[int, ...] = ()
    """For each direction, 1 if a step of one cell exchanges the sublattices, and otherwise 0."""
    built_in: bool = True
    """Whether the name says which cell it has."""

    def __post_init__(self) -> None:
        for array in (self.bonds, self.parity, self.hopping, self.interaction, self.crossings):
            array.setflags(write=False)

    @property
    def n_sites(self) -> int:
        return len(self.parity)

    @property
    def has_cell(self) -> bool:
        """Whether the lattice repeats a unit cell, and so has displacements and momenta."""
        return self.cell is not None

    @property
    def orbitals(self) -> int:
        """The sites of a cell. A lattice without one is its own."""
        return self.n_sites if self.cell is None else len(self.cell.sites)

    @property
    def periodic(self) -> bool:
        """Whether every translation by a cell maps it onto itself, up to the signs of antiperiodic edges."""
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
        """(directions, space) the primitive vectors."""
        return np.array(self._cell.vectors)

    @property
    def reciprocal(self) -> Floats:
        """(directions, space) the vectors b with a_i·b_j = 2π δ_ij."""
        return np.asarray(2 * np.pi * np.linalg.pinv(self.vectors).T)

    @property
    def basis(self) -> Floats:
        """(orbitals, space) the positions of the sites of the first cell."""
        return np.array([site.position for site in self._cell.sites])

    @property
    def positions(self) -> Floats:
        """(sites, space) the position of each site."""
        origins = _grid([np.arange(length) for length in self.shape]) @ self.vectors
        return (origins[..., None, :] + self.basis).reshape(self.n_sites, -1)

    @property
    def ordering_vector(self) -> Floats:
        """Q, with η(r + R) = exp(iQ·R) η(r) for every translation R."""
        return np.asarray(self.alternation) @ self.reciprocal / 2

    @property
    def steps(self) -> list[Integers]:
        """For each direction, the displacement in cells that each index of a correlation function stands for."""
        extents = [2 * m - 1 if edge == "open" else m for m, edge in zip(self.shape, self.boundaries, strict=True)]
        return [np.r_[0 : extent // 2 + 1, -((extent - 1) // 2) : 0] for extent in extents]

    def fractions(self, single_particle: bool = False) -> list[Floats]:
        """For each direction, the momentum in units of b that each index of a Fourier sum stands for."""
        return [
            np.fft.fftfreq(m) + (0.5 / m if single_particle and edge == "antiperiodic" else 0)
            for m, edge in zip(self.shape, self.boundaries, strict=True)
        ]

    def displacements(self) -> Floats:
        """r_j − r_i for each entry of a correlation function, with the components in a last axis."""
        between = _grid(self.steps) @ self.vectors
        within = np.expand_dims(self.basis[None] - self.basis[:, None], tuple(range(2, 2 + len(self.shape))))
        return between + within if self.orbitals > 1 else between

    def momenta(self, single_particle: bool = False) -> Floats:
        """q for each entry of a structure factor, with the components in a last axis.

        `single_particle` gives k of a momentum distribution or of G(k), which an antiperiodic boundary shifts.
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
    if n_sites < 2:
        raise InputError("the size is too small: a lattice needs at least two sites")
    if n_sites > _MAX_SITES:
        raise InputError(f"{n_sites} sites cannot fit in memory: every method stores matrices of that order")


def _grid(axes: list[Floats] | list[Integers]) -> Floats:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).astype(float)
