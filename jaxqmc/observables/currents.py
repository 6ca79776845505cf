"""The current correlation and the superfluid stiffness, which follow from four one-body operators."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from jaxqmc import operators
from jaxqmc.models import bonds
from jaxqmc.models.hubbard import Hubbard, cached_by_model
from jaxqmc.models.lattice import Lattice
from jaxqmc.models.one_body import OneBody
from jaxqmc.models.problem import Problem
from jaxqmc.support.arrays import Floats

KINETIC, UNIFORM, COSINE, SINE = "currents.kinetic", "currents.uniform", "currents.cosine", "currents.sine"
"""The operators: the kinetic energy along x, the current along x, and the two waves of that current which vary along y.
No operator of a user can have these names.
"""
_MOST_STEPS = 4
"""A momentum along y is looked for among the sums of up to so many of each of the smallest momenta."""


@cached_by_model
def operators_of(model: Hubbard) -> dict[str, OneBody]:
    """The operators by name. The two waves are left out if there is no stiffness."""
    lattice = model.lattice
    squares = bonds.ends(lattice)[1][:, 0] ** 2
    matrices = {
        KINETIC: bonds.hopping_operator(lattice, -model.bond_hoppings() * squares),
        UNIFORM: operators.current(model),
    }
    if (q := transverse_momentum(lattice)) is not None:
        matrices |= {COSINE: operators.current(model, q), SINE: operators.current(model, q, -np.pi / 2)}
    return {name: OneBody.checked(name, x, lattice.n_sites) for name, x in matrices.items()}


def transverse_momentum(lattice: Lattice) -> Floats | None:
    """The lattice's smallest momentum along y, which is 2π/L_y. None if it has none, or has an open direction."""
    if not lattice.periodic or len(lattice.shape) < 2:
        return None
    steps = np.array(list(product(range(-_MOST_STEPS, _MOST_STEPS + 1), repeat=len(lattice.shape))))
    momenta = steps / lattice.shape @ lattice.reciprocal
    along_y = momenta[momenta[:, 1] > (1 - 1e-8) * np.linalg.norm(momenta, axis=1)]
    return along_y[along_y[:, 1].argmin()] if len(along_y) else None


def withheld(problem: Problem) -> dict[str, str]:
    """The stiffness with the reason, if the problem asks for currents on a lattice that has none."""
    if not problem.currents or transverse_momentum(problem.model.lattice) is not None:
        return {}
    return {"stiffness": "it needs two or more dimensions, no open boundary, and a small momentum that points along y"}


def observables(lattice: Lattice, values: Mapping[str, Any]) -> dict[str, Any]:
    """The currents' observables, wherever those of their operators are among the `values`."""
    sources = {"kinetic_x": KINETIC, "chi_current": f"chi_{UNIFORM}", "current_tau": f"{UNIFORM}_tau"}
    found = {name: values[source] / lattice.n_sites for name, source in sources.items() if source in values}
    if {KINETIC, f"chi_{COSINE}"} <= values.keys():
        found["stiffness"] = -(values[KINETIC] + values[f"chi_{COSINE}"] + values[f"chi_{SINE}"]) / 4 / lattice.n_sites
    return found
