"""Bipartite geometries: sites, bonds and the sublattice sign."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import coo_array, csgraph

from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError, one_of, whole

Size = int | str | Sequence[int]

DIMENSIONS = {"chain": 1, "square": 2, "cubic": 3, "honeycomb": 2}
_MAX_SITES = 200_000


@dataclass(frozen=True, eq=False, repr=False)
class Lattice:
    """A bipartite graph. Build one with `chain`, `square`, `cubic`, `honeycomb` or `graph`.

    Sites are numbered by cell in C order, and within a honeycomb cell A before B.
    """

    name: str
    shape: tuple[int, ...]
    """Cells along each direction; for a `graph`, the number of sites."""
    boundary: str
    bonds: NDArray[np.int64]
    """(bonds, 2) site pairs. A double bond is listed twice."""
    parity: NDArray[np.int64]
    """(sites,) the sublattice sign η: +1 on A, which holds site 0, and −1 on B."""
    offsets: Floats | None = None
    """(orbitals, directions) the sites of a cell, in units of the primitive vectors. None without a cell."""

    def __post_init__(self) -> None:
        self.bonds.setflags(write=False)
        self.parity.setflags(write=False)

    @property
    def n_sites(self) -> int:
        return len(self.parity)

    @property
    def has_cell(self) -> bool:
        """Whether the lattice repeats a unit cell, and so has displacements and momenta."""
        return self.offsets is not None

    @property
    def orbitals(self) -> int:
        """The sites of a cell. A lattice without one is its own."""
        return self.n_sites if self.offsets is None else len(self.offsets)

    @property
    def periodic(self) -> bool:
        """Whether every translation by a cell maps it onto itself."""
        return self.boundary == "periodic"

    @property
    def size(self) -> str:
        """The size as the command line spells it: "8" or "4x3"."""
        return "x".join(map(str, self.shape if len(set(self.shape)) > 1 else self.shape[:1]))

    def __repr__(self) -> str:
        return f"Lattice({self.name} {self.size}, {self.boundary}, {self.n_sites} sites)"


def chain(size: Size, boundary: str = "periodic") -> Lattice:
    """A ring, or with `boundary="open"` a chain, of `size` sites."""
    return named("chain", size, boundary)


def square(size: Size, boundary: str = "periodic") -> Lattice:
    """A square lattice; `size` is 8, (4, 3) or "4x3"."""
    return named("square", size, boundary)


def cubic(size: Size, boundary: str = "periodic") -> Lattice:
    """A simple cubic lattice; `size` is 4, (4, 4, 2) or "4x4x2"."""
    return named("cubic", size, boundary)


def honeycomb(size: Size, boundary: str = "periodic") -> Lattice:
    """A honeycomb lattice of `size` two-site cells along each direction: 2L² sites."""
    return named("honeycomb", size, boundary)


def graph(bonds: ArrayLike, n_sites: int | None = None) -> Lattice:
    """Any bipartite graph, from pairs of site numbers that count from 0."""
    try:
        pairs = np.array(bonds)
    except ValueError:
        pairs = np.empty(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs) or pairs.dtype.kind not in "iu":
        raise InputError("bonds must be a non-empty list of pairs of whole site numbers")
    pairs = pairs.astype(np.int64)
    count = int(pairs.max()) + 1 if n_sites is None else whole("n_sites", n_sites, 2)
    if pairs.min() < 0 or pairs.max() >= count:
        raise InputError(f"bonds must join sites numbered from 0 to {count - 1}")
    _check_count(count)
    return Lattice("graph", (count,), "open", pairs, _two_colour(pairs, count))


def named(name: str, size: Size, boundary: str = "periodic") -> Lattice:
    """The regular lattice called `name`."""
    shape = _parse_size(one_of("lattice", name, DIMENSIONS), size)
    periodic = one_of("boundary", boundary, ("periodic", "open")) == "periodic"
    basis = 2 if name == "honeycomb" else 1
    _check_count(basis * math.prod(shape))
    if periodic and basis == 1 and any(length % 2 for length in shape):
        raise InputError(
            f"a periodic {name} lattice with an odd size ({'x'.join(map(str, shape))}) is not bipartite: "
            "use even sizes or the open boundary"
        )
    cells = np.indices(shape).reshape(len(shape), -1).T
    origin = np.arange(len(cells))
    steps = [(0, 0), (-1, 0), (0, -1)] if basis == 2 else np.eye(len(shape), dtype=int).tolist()
    bonds = []
    for step in steps:
        target = cells + step
        keep = periodic | np.all((target >= 0) & (target < shape), axis=1)
        index = np.ravel_multi_index(tuple(target.T), shape, mode="wrap")
        bonds.append(np.column_stack([basis * origin, basis * index + basis - 1])[keep])
    parity = np.tile([1, -1], len(cells)) if basis == 2 else 1 - 2 * (cells.sum(axis=1) % 2)
    offsets = np.outer(np.arange(basis) / 3, np.ones(len(shape)))
    return Lattice(name, shape, boundary, np.concatenate(bonds), parity, offsets)


def _parse_size(name: str, size: Size) -> tuple[int, ...]:
    lengths: list[object]
    if isinstance(size, str):
        try:
            lengths = [int(part) for part in size.lower().replace("×", "x").split("x")]
        except ValueError:
            raise InputError(f"size must look like 8 or 4x3, not {size!r}") from None
    else:
        lengths = list(np.atleast_1d(np.array(size, dtype=object)))
    dimension = DIMENSIONS[name]
    if len(lengths) not in (1, dimension):
        raise InputError(f"a {name} lattice has {dimension} direction(s), but size {size!r} gives {len(lengths)}")
    return tuple(whole("size", length) for length in lengths) * (dimension // len(lengths))


def _check_count(n_sites: int) -> None:
    if n_sites < 2:
        raise InputError("the size is too small: a lattice needs at least two sites")
    if n_sites > _MAX_SITES:
        raise InputError(f"{n_sites} sites cannot fit in memory: every method stores matrices of that order")


def _two_colour(bonds: NDArray[np.int64], n_sites: int) -> NDArray[np.int64]:
    """Signs that alternate along every bond, +1 on the lowest site of each connected part."""
    edges = coo_array((np.ones(len(bonds)), tuple(bonds.T)), shape=(n_sites, n_sites)).tocsr()
    _, part = csgraph.connected_components(edges, directed=False)
    roots = np.unique(part, return_index=True)[1]
    depth = csgraph.dijkstra(edges, directed=False, indices=roots, unweighted=True, min_only=True)
    parity = 1 - 2 * (depth.astype(np.int64) % 2)
    clashes = bonds[parity[bonds[:, 0]] == parity[bonds[:, 1]]]
    if len(clashes):
        raise InputError(f"the graph is not bipartite: bond {tuple(clashes[0].tolist())} closes a loop of odd length")
    return parity
