"""A model together with the ensemble in which it is studied."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxqmc.models.cell import Cell
from jaxqmc.models.graph import from_bonds
from jaxqmc.models.hubbard import FIELDS, Hubbard, asymmetry, one_body_terms, replaced
from jaxqmc.models.lattice import named, repeated
from jaxqmc.models.one_body import OneBody
from jaxqmc.support.errors import InputError, finite, positive, whole

_MOST_TIMES = 10_001
"""This is the largest `tau_points` that is accepted, since the memory of a run grows with the number of times."""
MEASURED = ("currents", "operators")
"""The keys of `Problem.to_dict` that only add observables. They change no chain, and no other observable."""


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
        density: The density for which the run has chosen the model's `mu`, or None if that was given.
        currents: Whether the current correlation and the stiffness are measured.
        operators: The one-body operators that are measured, by name. Each gives its array as `matrix()`.

    Raises:
        InputError: If both or neither of `beta` and `projection` are given, if a value is out of its range, or
            if a model that is not half filled by symmetry is given a projection or imaginary times.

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
    density: float | None = None
    currents: bool = False
    operators: Mapping[str, OneBody] = field(default_factory=dict)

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
        if self.density is not None and not 0 < finite("density", self.density) < 2:
            raise InputError(
                f"density counts the particles on a site, and must lie between 0 and 2, not {self.density}"
            )
        if self.ground_state:
            self.require_half_filling("a ground state", "give a finite beta in place of projection")
        if self.currents:
            self.require_half_filling("a current correlation", "leave out currents")
        if self.dynamics:
            self.require_half_filling("dynamics")
        if self.currents and not self.model.lattice.has_cell:
            raise InputError("a graph has no positions, so it has no current along x: describe it as a unit cell")

    def require_half_filling(
        self, what: str, remedy: str = "use G(iω) and the self-energy, which every run gives"
    ) -> None:
        """Refuse `what`, and suggest the `remedy`, if the problem has an `asymmetry`."""
        if cause := self.asymmetry:
            raise InputError(f"{what} needs half filling on a bipartite lattice, but this model has {cause}: {remedy}")

    @property
    def asymmetry(self) -> str | None:
        """What spoils the symmetry between particles and holes, in words, or None if nothing does."""
        if self.density in (None, 1):
            return asymmetry(self.model)
        return asymmetry(replaced(self.model, mu=0)) or "a density other than 1"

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
            **one_body_terms(model),
            **({} if self.density is None else {"mu": model.mu, "density": self.density}),
            "beta": self.beta,
            "projection": self.projection,
            **({"tau_points": self.tau_points, "tau_max": self.tau_max} if self.dynamics else {}),
            **({"currents": True} if self.currents else {}),
            **({"operators": {name: x.to_list() for name, x in self.operators.items()}} if self.operators else {}),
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
        terms = {name: values[name] for name in (*FIELDS, "potential") if name in values}
        model = Hubbard(lattice, values["U"], values["t_up"], values["t_down"], **terms)
        operators = {name: OneBody.from_list(x, lattice.n_sites) for name, x in values.get("operators", {}).items()}
        numbers = {name: values.get(name) for name in ("beta", "projection", "tau_points", "tau_max", "density")}
        return cls(model, **numbers, currents=values.get("currents", False), operators=operators)
