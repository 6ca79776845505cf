"""The matrices of common one-body operators, for the keyword `operators` of `simulate`.

Each function returns a Hermitian array M with the shape (2, N, 2, N), which stands for
O = Σ c†_iσ M[σ, i, σ′, j] c_jσ′. Spin ↑ comes first. Sums and real multiples of such arrays are operators too.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxqmc.models import bonds
from jaxqmc.models.geometry import Lattice
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError, concrete, finite, one_of

__all__ = ["bond_order", "current", "density_wave", "spin_wave"]

_SPINS = {"x": np.array([[0, 1], [1, 0]]) / 2, "y": np.array([[0, -1j], [1j, 0]]) / 2, "z": np.diag([1, -1]) / 2}
_CLOSE = 1e-4
"""Directions and momenta are compared to this relative accuracy, since a user's lattice vectors may be rounded."""


def spin_wave(
    lattice: Lattice, momentum: ArrayLike = 0, phase: float = 0.0, *, axis: str = "z", staggered: bool = False
) -> NDArray[Any]:
    """Build the spin density wave Σ_i cos(q·r_i + φ) S_i.

    Args:
        lattice: The lattice.
        momentum: The Cartesian components of q, as `lattice.momenta()` lists them.
        phase: The phase φ. With −π/2 the wave is a sine.
        axis: The component of the spin: "x", "y" or "z".
        staggered: Whether each site gets its sublattice sign η_i as a further factor.

    Returns:
        The operator's matrix, with the shape (2, N, 2, N).

    Raises:
        InputError: If the wave does not fit around the lattice, or an argument is invalid.

    Example:
        >>> import numpy as np
        >>> import jaxqmc
        >>> from jaxqmc import operators
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=4.0, t_down=0.5)
        >>> neel = operators.spin_wave(model.lattice, np.pi)
        >>> result = jaxqmc.simulate(model, beta=2.0, method="exact", operators={"neel": neel})
        >>> bool(np.isclose(result["neel_squared"].mean / 4, result["s_af_z"].mean))
        True
    """
    return _on_sites(_SPINS[one_of("axis", axis, _SPINS)], lattice, momentum, phase, staggered)


def density_wave(
    lattice: Lattice, momentum: ArrayLike = 0, phase: float = 0.0, *, staggered: bool = False
) -> NDArray[Any]:
    """Build the charge density wave Σ_i cos(q·r_i + φ) n_i, where n_i counts both spins.

    Args:
        lattice: The lattice.
        momentum: The Cartesian components of q, as `lattice.momenta()` lists them.
        phase: The phase φ. With −π/2 the wave is a sine.
        staggered: Whether each site gets its sublattice sign η_i as a further factor.

    Returns:
        The operator's matrix, with the shape (2, N, 2, N).

    Raises:
        InputError: If the wave does not fit around the lattice, or an argument is invalid.

    Example:
        >>> import numpy as np
        >>> import jaxqmc
        >>> from jaxqmc import operators
        >>> operators.density_wave(jaxqmc.chain(4), np.pi / 2)[0, :, 0].diagonal().tolist()
        [1.0, 0.0, -1.0, 0.0]
    """
    return _on_sites(np.eye(2), lattice, momentum, phase, staggered)


def bond_order(
    lattice: Lattice, momentum: ArrayLike = 0, phase: float = 0.0, *, direction: str | ArrayLike = "x"
) -> NDArray[Any]:
    """Build the bond order Σ cos(q·r + φ) (c†_iσ c_jσ + h.c.), summed over both spins and the bonds of one direction.

    A bond whose hopping has a negative factor, as across an antiperiodic edge, counts with a minus sign.

    Args:
        lattice: The lattice.
        momentum: The Cartesian components of q. The position r is that of the site from which the bond points along
            `direction`.
        phase: The phase φ. With −π/2 the wave is a sine.
        direction: "x", "y", "z", or a vector. Only the bonds that are parallel to it count.

    Returns:
        The operator's matrix, with the shape (2, N, 2, N).

    Raises:
        InputError: If no bond has this direction, the wave does not fit around the lattice, or an argument is invalid.

    Example:
        >>> import numpy as np
        >>> import jaxqmc
        >>> from jaxqmc import operators
        >>> dimers = operators.bond_order(jaxqmc.chain(4), np.pi)
        >>> dimers[0, :, 0].diagonal(1).tolist()
        [1.0, -1.0, 1.0]
    """
    first, vectors = bonds.ends(_checked(lattice))
    along, lengths = vectors @ _direction(lattice, direction), np.linalg.norm(vectors, axis=1)
    if not (parallel := np.abs(along) > (1 - _CLOSE) * lengths).any():
        known = np.unique(vectors.round(3) + 0.0, axis=0).tolist()
        raise InputError(f"no bond is parallel to the direction {direction!r}: the bonds lead along {known}")
    wave = _wave(lattice, momentum, phase, first + (along < 0)[:, None] * vectors)
    return bonds.hopping_operator(lattice, np.copysign(1, lattice.hopping) * parallel * wave)


def current(
    model: Hubbard, momentum: ArrayLike = 0, phase: float = 0.0, *, direction: str | ArrayLike = "x"
) -> NDArray[Any]:
    """Build the current i Σ cos(q·r + φ) t d (c†_iσ c_jσ − c†_jσ c_iσ), summed over both spins and all bonds.

    Here t is the bond's hopping, d the component along `direction` of its displacement from i to j, and r its midpoint.

    Args:
        model: The model, which gives the hoppings.
        momentum: The Cartesian components of q, as `lattice.momenta()` lists them.
        phase: The phase φ. With −π/2 the wave is a sine.
        direction: "x", "y", "z", or a vector, whose length does not matter.

    Returns:
        The operator's matrix, with the shape (2, N, 2, N). Its blocks [0, :, 0] and [1, :, 1] are the currents of
        the two spins.

    Raises:
        InputError: If the wave does not fit around the lattice, or an argument is invalid.

    Example:
        >>> import jaxqmc
        >>> from jaxqmc import operators
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=4.0, t_down=0.5)
        >>> complex(operators.current(model)[1, 0, 1, 1])
        0.5j
    """
    if not isinstance(model, Hubbard):
        raise InputError(f"a current depends on the hoppings, so it needs a jaxqmc.Hubbard model, not {model!r}")
    lattice = model.lattice
    first, vectors = bonds.ends(lattice)
    weights = vectors @ _direction(lattice, direction) * _wave(lattice, momentum, phase, first + vectors / 2)
    return bonds.hopping_operator(lattice, 1j * model.bond_hoppings() * weights)


def _checked(lattice: object) -> Lattice:
    if not isinstance(lattice, Lattice):
        raise InputError(f"expected a lattice such as jaxqmc.square(8) or model.lattice, not {lattice!r}")
    return lattice


def _on_sites(spins: NDArray[Any], lattice: Lattice, momentum: ArrayLike, phase: float, staggered: bool) -> Any:
    """The wave of the operator that has the matrix `spins` on each site. Without a momentum, a graph will do."""
    if not _checked(lattice).has_cell and np.ndim(momentum) == 0 and momentum == 0:
        wave = np.full(lattice.n_sites, np.cos(finite("phase", phase)).round(14))
    else:
        wave = _wave(lattice, momentum, phase, lattice.positions)
    if staggered and not lattice.bipartite:
        raise InputError("the lattice is not bipartite, so no operator on it can be staggered")
    return np.einsum("st,ij->sitj", spins, np.diag(wave * lattice.parity if staggered else wave))


def _wave(lattice: Lattice, momentum: ArrayLike, phase: float, positions: Floats) -> Floats:
    """cos(q·r + φ) at these positions, with exact zeros at its nodes."""
    q = _vector("momentum", lattice, momentum)
    turns = lattice.vectors @ q * lattice.shape / (2 * np.pi)
    missed = np.where(np.array(lattice.boundaries) == "open", 0, turns - turns.round())
    if np.any(np.abs(missed) > _CLOSE * np.maximum(np.abs(turns), 1)):
        raise InputError(
            f"the momentum {q.tolist()} does not fit around the lattice: give the Cartesian components of one that "
            "lattice.momenta() lists, such as π for a wave that alternates"
        )
    q = q - missed / lattice.shape @ lattice.reciprocal
    return np.asarray(np.cos(positions @ q + finite("phase", phase)).round(12) + 0.0)


def _direction(lattice: Lattice, direction: str | ArrayLike) -> Floats:
    """The unit vector in this direction."""
    if isinstance(direction, str):
        axes = "xyz"[: lattice.vectors.shape[1]]
        return np.asarray(np.eye(lattice.vectors.shape[1])[axes.index(one_of("direction", direction, list(axes)))])
    if not (vector := _vector("direction", lattice, direction)).any():
        raise InputError("the direction cannot be zero")
    return np.asarray(vector / np.linalg.norm(vector))


def _vector(name: str, lattice: Lattice, value: ArrayLike) -> Floats:
    """A vector with the lattice's number of Cartesian components. A single 0 stands for the zero vector."""
    count = lattice.vectors.shape[1]
    vector = np.array([finite(name, x) for x in np.array(concrete(name, value), dtype=object).reshape(-1)])
    if len(vector) != count and (len(vector) != 1 or vector.any()):
        raise InputError(f"the {name} must have {count} Cartesian component(s) on this lattice, not {len(vector)}")
    return vector * np.ones(count)
