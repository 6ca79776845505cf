"""The Hamiltonian."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxqmc.models.lattice import Lattice
from jaxqmc.support.arrays import Numbers, namespace
from jaxqmc.support.errors import InputError, concrete, finite

Hopping = float | NDArray[np.float64]
_Function = TypeVar("_Function", bound=Callable[..., Any])

FIELDS = ("mu", "field", "trap")
"""The numbers of a model that are zero unless it is doped, polarised or trapped."""
_NUMBERS = ("U", "t_up", "t_down", *FIELDS, "potential")


class Hubbard:
    """The Hubbard model, with a hopping of its own for each spin.

        H = −Σ_σ Σ_bonds t_σ (c†_iσ c_jσ + h.c.) + U Σ_i (n_i↑ − ½)(n_i↓ − ½)
            + Σ_iσ ε_iσ n_iσ − μ Σ_i n_i − h Σ_i S^z_i

    If the lattice's cell gives factors to its bonds and sites, they multiply t_σ and U. The site energy ε_iσ is the sum
    of the cell's, the trap's and the `potential`. Without the second line, a bipartite lattice is half filled.

    Args:
        lattice: The lattice, such as `jaxqmc.square(8)`.
        U: The on-site interaction. It may be positive (repulsive), negative (attractive) or zero.
        t_up: The hopping of spin ↑: one real number, or one for each row of `lattice.bonds`.
        t_down: The hopping of spin ↓, in the same form.
        mu: The chemical potential μ.
        field: The Zeeman field h. A positive one favours ↑.
        trap: The strength V of a harmonic trap, which adds V r² to both ε_iσ. The distance r is measured from the mean
            position of the sites.
        potential: Further site energies: one for each site, or an array with the shape (2, sites), with ↑ first.

    Attributes:
        lattice: The lattice.
        U: The interaction, as a float.
        t_up: The hopping of spin ↑, as a float or as a read-only array with one value for each bond.
        t_down: The hopping of spin ↓, in the same form.
        mu: The chemical potential.
        field: The Zeeman field.
        trap: The strength of the trap.
        potential: A read-only array with the shape (2, sites), or None if there is none.

    Raises:
        InputError: If `lattice` is not a `Lattice`, a number is not finite and real, a list does not have one value
            for each bond or site, or a graph is given a trap.

    Example:
        >>> import jaxqmc
        >>> jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
        Hubbard(Lattice(chain 4, periodic, 4 sites), U=2, t_up=1, t_down=0.5)
        >>> jaxqmc.Hubbard(jaxqmc.chain(3, "open"), U=8.0, mu=-1.0, trap=0.5).site_energies().tolist()
        [[0.5, 0.0, 0.5], [0.5, 0.0, 0.5]]
    """

    def __init__(
        self,
        lattice: Lattice,
        U: float,
        t_up: ArrayLike = 1.0,
        t_down: ArrayLike = 1.0,
        *,
        mu: float = 0.0,
        field: float = 0.0,
        trap: float = 0.0,
        potential: ArrayLike | None = None,
    ) -> None:
        if not isinstance(lattice, Lattice):
            raise InputError(f"expected a lattice such as jaxqmc.square(8), not {lattice!r}")
        self.lattice = lattice
        self.U = finite("U", U)
        self.t_up = _hopping("t_up", t_up, lattice)
        self.t_down = _hopping("t_down", t_down, lattice)
        self.mu, self.field, self.trap = (
            finite("mu", mu) + 0.0,
            finite("field", field) + 0.0,
            finite("trap", trap) + 0.0,
        )
        self.potential = None if potential is None else _potential(potential, lattice)
        if self.trap and not lattice.has_cell:
            raise InputError("a graph has no positions, so it can have no trap: give its site energies as potential")

    def bond_hoppings(self) -> NDArray[np.float64]:
        """List the hoppings t↑ and t↓ of each bond.

        Returns:
            An array of the shape (2, bonds). It includes the lattice's factors, and the minus sign of a bond that
            crosses an antiperiodic edge.
        """
        return np.stack([self.t_up * self.lattice.hopping[0], self.t_down * self.lattice.hopping[1]])

    def site_interactions(self) -> NDArray[np.float64]:
        """List the interaction of each site.

        Returns:
            U times the lattice's factor for each site, as an array of the shape (sites,).
        """
        return self.U * self.lattice.interaction

    def site_energies(self) -> NDArray[np.float64]:
        """List the energy ε_iσ of each site.

        Returns:
            The sum of the lattice's energies, the trap and the potential, with the shape (2, sites) and ↑ first. It
            contains neither μ nor h.
        """
        energies = self.lattice.energies + (0.0 if self.potential is None else self.potential)
        if self.trap:
            positions = self.lattice.positions
            energies += self.trap * np.sum((positions - positions.mean(axis=0)) ** 2, axis=1)
        return energies

    def hopping_matrices(self) -> NDArray[np.float64]:
        """Return the matrices K↑ and K↓ of the kinetic energy Σ_σ Σ_ij c†_iσ (K_σ)_ij c_jσ.

        Returns:
            An array with the shape (2, sites, sites), with spin ↑ first. Each matrix is symmetric, and each bond
            adds −t_σ to its two entries.

        Example:
            >>> import jaxqmc
            >>> dimer = jaxqmc.Hubbard(jaxqmc.chain(2, "open"), U=2.0, t_down=0.5)
            >>> dimer.hopping_matrices().tolist()
            [[[0.0, -1.0], [-1.0, 0.0]], [[0.0, -0.5], [-0.5, 0.0]]]
        """
        n = self.lattice.n_sites
        matrices = np.zeros((2, n, n))
        for matrix, t in zip(matrices, self.bond_hoppings(), strict=True):
            np.add.at(matrix, tuple(self.lattice.bonds.T), -t)
        return matrices + matrices.transpose(0, 2, 1)

    def __repr__(self) -> str:
        up, down = (f"{t:g}" if isinstance(t, float) else "per bond" for t in (self.t_up, self.t_down))
        terms = [f", {name}={getattr(self, name):g}" for name in FIELDS if getattr(self, name)]
        terms += [", potential=per site"] * (self.potential is not None)
        return f"Hubbard({self.lattice}, U={self.U:g}, t_up={up}, t_down={down}{''.join(terms)})"


def replaced(model: Hubbard, **changes: Any) -> Hubbard:
    """The model with other values of some of its arguments."""
    kept = {name: getattr(model, name) for name in ("lattice", *_NUMBERS)}
    return Hubbard(**kept | changes)


def cached_by_model(function: _Function) -> _Function:
    """Remember the last few results of a function of a model. They are not reused once a user has changed the model."""

    @lru_cache(maxsize=4)
    def remembered(_: tuple[Any, ...], model: Hubbard, *arguments: Any) -> Any:
        return function(model, *arguments)

    @wraps(function)
    def call(model: Hubbard, *arguments: Any) -> Any:
        numbers = (np.asarray(getattr(model, name), float).tobytes() for name in _NUMBERS)
        return remembered((model.lattice, *numbers), model, *arguments)

    return cast(_Function, call)


def one_body_terms(model: Hubbard) -> dict[str, Any]:
    """Those of `mu`, `field`, `trap` and `potential` that the model has, as JSON values."""
    terms = {name: getattr(model, name) for name in FIELDS if getattr(model, name)}
    return terms | ({} if model.potential is None else {"potential": model.potential.tolist()})


def asymmetry(model: Hubbard) -> str | None:
    """Name what spoils the symmetry between particles and holes, or return None if nothing does.

    That symmetry makes a model half filled, and frees it from the sign problem.
    """
    causes = {
        "a chemical potential": model.mu,
        "a Zeeman field": model.field,
        "a trap": model.trap,
        "site energies": model.site_energies().any(),
        "a lattice that is not bipartite": not model.lattice.bipartite,
    }
    return next((cause for cause, present in causes.items() if present), None)


def local_levels(model: Hubbard) -> Numbers:
    """The energy ε_iσ − μ ∓ h/2 of one particle on each site, with the shape (2, sites). JAX may trace μ and h."""
    return model.site_energies() - model.mu - model.field * np.array([[0.5], [-0.5]])


def one_body_matrices(model: Hubbard) -> Numbers:
    """The Hamiltonian of one free particle of each spin: the hopping matrix, with `local_levels` on its diagonal."""
    return model.hopping_matrices() + local_levels(model)[:, None] * np.eye(model.lattice.n_sites)


def energy_bound(model: Hubbard) -> float:
    """Return an upper bound of the levels of the hopping matrices: the largest sum of |t| around a site."""
    bonds, hoppings = model.lattice.bonds, abs(model.bond_hoppings())
    xp = namespace(hoppings)
    size = {"minlength" if xp is np else "length": model.lattice.n_sites}
    bound = xp.stack([xp.bincount(bonds.ravel(), xp.repeat(t, 2), **size) for t in hoppings]).max()
    return float(bound) if xp is np else bound


def energy_unit(model: Hubbard) -> float:
    """Return the power of ten that is nearest to the largest hopping, or to |U| if nothing hops.

    Default times are multiples of its inverse, so that they suit a model in hertz as well as one in units of t.
    """
    scale = np.abs(model.bond_hoppings()).max() or np.abs(model.site_interactions()).max() or 1.0
    return 10.0 ** int(np.clip(np.rint(np.log10(scale)), -100, 100))


def translation_invariant(model: Hubbard) -> bool:
    """Whether no direction is open, and all cells have the same hoppings and site energies."""
    lattice = model.lattice
    equal_hoppings = all(not np.ndim(t) or np.ptp(t) == 0 for t in (model.t_up, model.t_down))
    by_cell = model.site_energies().reshape(2, -1, lattice.orbitals)
    return lattice.periodic and equal_hoppings and not np.ptp(by_cell, axis=1).any()


def _hopping(name: str, value: Any, lattice: Lattice) -> Hopping:
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return finite(name, value)
    if len(value) != len(lattice.bonds):
        raise InputError(f"{name} has {len(value)} values, but the lattice has {len(lattice.bonds)} bonds")
    values = np.array([finite(f"{name}[{bond}]", t) for bond, t in enumerate(value)])
    values.setflags(write=False)
    return values


def _potential(value: Any, lattice: Lattice) -> NDArray[np.float64] | None:
    n = lattice.n_sites
    given = np.array(concrete("potential", value), dtype=object)
    if given.shape not in ((n,), (2, n)):
        raise InputError(
            f"potential must have the shape ({n},), with a value for each site, or (2, {n}), with one for each spin "
            f"and site, not {given.shape}"
        )
    values = np.array([finite(f"potential{list(index)}", x) for index, x in np.ndenumerate(given)]) + 0.0
    return np.broadcast_to(values.reshape(-1, n), (2, n)) if values.any() else None
