"""The Hamiltonian, and the ensemble in which it is studied."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxqmc.models.cell import Cell
from jaxqmc.models.graph import from_bonds
from jaxqmc.models.lattice import Lattice, named, repeated
from jaxqmc.support.arrays import namespace
from jaxqmc.support.errors import InputError, finite, positive, whole

Hopping = float | NDArray[np.float64]

_MOST_TIMES = 10_001
"""This is the largest `tau_points` that is accepted, since the memory of a run grows with the number of times."""


class Hubbard:
    """The Hubbard model at half filling on a bipartite lattice, with a hopping of its own for each spin.

        H = −Σ_σ Σ_bonds t_σ (c†_iσ c_jσ + h.c.) + U Σ_i (n_i↑ − ½)(n_i↓ − ½)

    If the lattice's cell gives factors to its bonds and sites, they multiply t_σ and U.

    Args:
        lattice: The lattice, such as `jaxqmc.square(8)`.
        U: The on-site interaction. It may be positive (repulsive), negative (attractive) or zero.
        t_up: The hopping of spin ↑: one real number, or one for each row of `lattice.bonds`.
        t_down: The hopping of spin ↓, in the same form.

    Attributes:
        lattice: The lattice.
        U: The interaction, as a float.
        t_up: The hopping of spin ↑, as a float or as a read-only array with one value for each bond.
        t_down: The hopping of spin ↓, in the same form.

    Raises:
        InputError: If `lattice` is not a `Lattice`, a number is not finite and real, or a list of hoppings does
            not have one value for each bond.

    Example:
        >>> import jaxqmc
        >>> jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
        Hubbard(Lattice(chain 4, periodic, 4 sites), U=2, t_up=1, t_down=0.5)
    """

    def __init__(self, lattice: Lattice, U: float, t_up: ArrayLike = 1.0, t_down: ArrayLike = 1.0) -> None:
        if not isinstance(lattice, Lattice):
            raise InputError(f"expected a lattice such as jaxqmc.square(8), not {lattice!r}")
        self.lattice = lattice
        self.U = finite("U", U)
        self.t_up = _hopping("t_up", t_up, lattice)
        self.t_down = _hopping("t_down", t_down, lattice)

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
        return f"Hubbard({self.lattice}, U={self.U:g}, t_up={up}, t_down={down})"


def energy_bound(model: Hubbard) -> float:
    """Return an upper bound of the free single-particle energies |ε|: the largest sum of |t| around a site."""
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
    """Whether no direction is open and all cells have the same hoppings."""
    return model.lattice.periodic and all(not np.ndim(t) or np.ptp(t) == 0 for t in (model.t_up, model.t_down))


def _hopping(name: str, value: Any, lattice: Lattice) -> Hopping:
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return finite(name, value)
    if len(value) != len(lattice.bonds):
        raise InputError(f"{name} has {len(value)} values, but the lattice has {len(lattice.bonds)} bonds")
    values = np.array([finite(f"{name}[{bond}]", t) for bond, t in enumerate(value)])
    values.setflags(write=False)
    return values


@dataclass(frozen=True, eq=False)
class Problem:
    """What a run computes: a model, either at a finite temperature or in its ground state.

    `simulate` builds the problem from its arguments, and the result has it as `result.problem`. Exactly one of
    `beta` and `projection` is set, and the other is None.

    Attributes:
        model: The `Hubbard` model. Its lattice is `model.lattice`.
        beta: The inverse temperature β.
        projection: The whole projection length Θ in ⟨Ψ|exp(−ΘH)|Ψ⟩, where Ψ is a ground state at U = 0.
        tau_points: The number of imaginary times at which correlations are measured, or None if there are none.
        tau_max: In the ground state, the last of those times. At finite temperature they end at β, and it is None.

    Raises:
        InputError: If both or neither of `beta` and `projection` are given, or a value is out of its range.

    Example:
        >>> import jaxqmc
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
        >>> problem = jaxqmc.simulate(model, beta=2.0, method="exact", dynamics=True, tau_points=5).problem
        >>> problem.model.U, problem.beta, problem.ground_state
        (2.0, 2.0, False)
        >>> problem.tau.tolist()
        [0.0, 0.5, 1.0, 1.5, 2.0]
    """

    model: Hubbard
    beta: float | None = None
    projection: float | None = None
    tau_points: int | None = None
    tau_max: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, Hubbard):
            raise InputError(f"expected a jaxqmc.Hubbard model, not {self.model!r}")
        if (self.beta is None) == (self.projection is None):
            given = "neither was" if self.beta is None else "both were"
            raise InputError(f"give one of beta (finite temperature) and projection (ground state): {given} given")
        name = "beta" if self.projection is None else "projection"
        object.__setattr__(self, name, positive(name, getattr(self, name)))
        if self.tau_max is not None and not self.ground_state:
            raise InputError("tau_max is for the ground state: at finite temperature the times run from 0 to beta")
        if self.dynamics:
            object.__setattr__(self, "tau_points", whole("tau_points", self.tau_points, 2))
        if (self.tau_points or 0) > _MOST_TIMES:
            raise InputError(f"tau_points may be at most {_MOST_TIMES}, not {self.tau_points}")
        if self.dynamics and self.ground_state:
            object.__setattr__(self, "tau_max", positive("tau_max", self.tau_max))

    @property
    def dynamics(self) -> bool:
        """Whether correlations in imaginary time are measured."""
        return self.tau_points is not None

    @property
    def tau(self) -> NDArray[np.float64]:
        """The times of those correlations, evenly spaced from 0 to `beta` or `tau_max`. Empty without `dynamics`."""
        return np.linspace(0.0, self.tau_max or self.time, self.tau_points or 0)

    @property
    def ground_state(self) -> bool:
        """Whether the problem is a ground state, with a `projection` in place of a `beta`."""
        return self.beta is None

    @property
    def time(self) -> float:
        """The length of the imaginary-time axis, which is `beta` or `projection`."""
        return (self.projection or 0.0) if self.beta is None else self.beta

    def to_dict(self) -> dict[str, Any]:
        """Return the problem as a dictionary of JSON values, which `from_dict` turns back into the same problem."""
        model, lattice = self.model, self.model.lattice
        return {
            "lattice": lattice.name,
            "size": lattice.size,
            "boundary": lattice.boundary,
            **({} if lattice.has_cell else {"bonds": lattice.bonds.tolist()}),
            **({"cell": lattice.cell.to_dict()} if lattice.cell and not lattice.built_in else {}),
            **({"set": dict(lattice.parameters)} if lattice.parameters else {}),
            "U": model.U,
            "t_up": np.asarray(model.t_up).tolist(),
            "t_down": np.asarray(model.t_down).tolist(),
            "beta": self.beta,
            "projection": self.projection,
            **({"tau_points": self.tau_points, "tau_max": self.tau_max} if self.dynamics else {}),
        }

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Problem":
        """Rebuild a problem from what `to_dict` returned. A lattice file is not needed again."""
        if "bonds" in values:
            lattice = from_bonds(values["bonds"], int(values["size"]))
        elif "cell" in values:
            cell = Cell.from_dict(values["cell"] | {"parameters": values.get("set", {})})
            lattice = repeated(values["lattice"], cell, values["size"], values["boundary"], None)
        else:
            lattice = named(values["lattice"], values["size"], values["boundary"], values.get("set"))
        model = Hubbard(lattice, values["U"], values["t_up"], values["t_down"])
        return cls(model, *map(values.get, ("beta", "projection", "tau_points", "tau_max")))
