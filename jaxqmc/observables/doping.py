"""The equal-time observables of a model without the symmetry between particles and holes.

The exact solver and CT-INT both find the same *correlators*, which are matrices over the pairs of sites: `green_up` and
`green_down` for ⟨c_i c†_j⟩, `szsz`, `sxsx`, `density_correlation` and `pair_correlation`. The scalars follow from them.
JAX may trace all of this.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxqmc.models.hubbard import Hubbard, translation_invariant
from jaxqmc.models.lattice import Lattice
from jaxqmc.models.problem import Problem
from jaxqmc.observables.derived import derive
from jaxqmc.support.arrays import Numbers, namespace

PROFILES = ("density_profile_up", "density_profile_down")
_STAGGERED = ("s_af_z", "s_af_x", "s_cdw")
_FROM_STAGGERED = ("m2", "m4", "binder", "correlation_ratio")


class Couplings(NamedTuple):
    """The arrays of a model with which the correlators are summed."""

    hopping: Numbers
    """The hopping matrices, with the shape (2, N, N)."""
    energies: Numbers
    """The site energies, with the shape (2, N)."""
    interactions: Numbers
    bonds: Numbers
    """The weight of each pair of sites in a mean over bonds."""
    parity: Numbers
    strength: Numbers
    """Each site's share of the interaction. The shares add up to one."""

    @classmethod
    def of(cls, model: Hubbard) -> "Couplings":
        lattice = model.lattice
        strength = lattice.interaction / (lattice.interaction.sum() or 1)
        arrays = model.hopping_matrices(), model.site_energies(), model.site_interactions()
        return cls(*arrays, bond_weights(lattice), lattice.parity, strength)


def bond_weights(lattice: Lattice) -> Numbers:
    """The weight of each pair of sites (i, j) in a mean over bonds."""
    counts = np.zeros((lattice.n_sites,) * 2)
    np.add.at(counts, tuple(lattice.bonds.T), 1)
    return counts / len(lattice.bonds)


def sums(couplings: Couplings, correlators: Mapping[str, Numbers], weight: Numbers) -> dict[str, Any]:
    """The scalars and profiles that are linear in the correlators. All are `weight` times an expectation value."""
    xp, n = namespace(weight, *correlators.values()), len(couplings.parity)
    green = xp.stack([correlators["green_up"], correlators["green_down"]])
    spin, charge = correlators["szsz"], correlators["density_correlation"]
    profiles = weight - xp.diagonal(green, axis1=1, axis2=2)
    # These are (n↑ − ½)(n↓ − ½) and n↑n↓, since (n − 1)² = ½ + 2 (n↑ − ½)(n↓ − ½).
    centred = xp.diagonal(charge) / 2 - weight / 4
    doublons = centred + profiles.mean(axis=0) - weight / 4
    kinetic, interaction = -xp.sum(couplings.hopping * green, axis=(1, 2)) / n, couplings.interactions @ centred / n
    staggered = xp.outer(couplings.parity, couplings.parity) / n
    return {
        "energy": kinetic.sum() + interaction + xp.sum(couplings.energies * profiles) / n,
        "kinetic_up": kinetic[0],
        "kinetic_down": kinetic[1],
        "interaction_energy": interaction,
        "double_occupancy": doublons.mean(),
        "interacting_double_occupancy": couplings.strength @ doublons,
        "density": profiles.sum() / n,
        "magnetisation": (profiles[0] - profiles[1]).mean() / 2,
        "szsz_nn": xp.sum(couplings.bonds * spin),
        "sxsx_nn": xp.sum(couplings.bonds * correlators["sxsx"]),
        "s_af_z": xp.sum(staggered * spin),
        "s_af_x": xp.sum(staggered * correlators["sxsx"]),
        "s_cdw": xp.sum(staggered * charge),
        "s_pair": correlators["pair_correlation"].sum() / n,
        "charge_squared": charge.sum() / n,
        "spin_squared": spin.sum() / n,
        **dict(zip(PROFILES, profiles, strict=True)),
    }


def observables(problem: Problem, means: Mapping[str, Any]) -> dict[str, Any]:
    """The observables, from the means of the `sums` and of any arrays. Leading axes are kept."""
    lattice, values = problem.model.lattice, dict(means)
    n, xp = lattice.n_sites, namespace(*means.values())
    values["compressibility"] = problem.time * (values.pop("charge_squared") - n * (values["density"] - 1) ** 2)
    values["chi_uniform_z"] = problem.time * (values.pop("spin_squared") - n * values["magnetisation"] ** 2)
    for name in PROFILES if translation_invariant(problem.model) else ():
        if name in values:
            by_cell = values[name].reshape(*values[name].shape[:-1], -1, lattice.orbitals)
            values[name] = xp.tile(by_cell.mean(axis=-2), n // lattice.orbitals)
    absent = [*undefined(lattice), *["interacting_double_occupancy"] * lattice.uniform_interaction]
    return derive(problem.model, {name: x for name, x in values.items() if name not in absent})


def undefined(lattice: Lattice) -> dict[str, str]:
    """The observables that have no meaning on this lattice, each with the reason."""
    names = [*_STAGGERED, *(name + end for end in ("", "_cdw") for name in _FROM_STAGGERED)]
    reason = "the lattice is not bipartite, so staggered order is not defined: use the structure factors"
    return {} if lattice.bipartite else dict.fromkeys(names, reason)


def by_symmetry(problem: Problem) -> dict[str, Any]:
    """The values that the symmetry between particles and holes fixes in a model that has it.

    A degenerate ground state need not share that symmetry, so it gets no profiles.
    """
    profiles = {name: np.full(problem.model.lattice.n_sites, 0.5) for name in PROFILES if not problem.ground_state}
    return {"density": 1.0, "magnetisation": 0.0, **profiles}
