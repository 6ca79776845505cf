"""The readout of CT-INT: its observables, what it withholds, and the signs by which a run has gone wrong."""

from typing import Any

import numpy as np

from jaxqmc.dynamics import matsubara
from jaxqmc.models.hubbard import translation_invariant
from jaxqmc.models.pairs import pairs_of
from jaxqmc.models.problem import Problem
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.observables.derived import derive
from jaxqmc.sampling.readout import Means, Readout, ratio
from jaxqmc.sampling.samples import named
from jaxqmc.support.arrays import Numbers, namespace

KINDS = ("insert", "remove", "shift")
"""The kinds of move, whose acceptance is reported."""

_MOST_STATIC_SITES = 8
"""With one spin nearly immobile, the correlations of single pairs of sites are withheld on a larger lattice."""
_TOO_SMALL = (
    "CT-INT rarely reached the configurations that carry the spin correlations, which may be far off: "
    "the regulator is too small, or too few vertices were inserted."
)
_TOO_LARGE = "The regulator is so large that a few sweeps carry all the weight."
_IMBALANCE = "Shifting ↑ and shifting ↓ give different spin correlations: CT-INT is not in equilibrium."
_ADVICE = "Let warm-up choose the settings and give it longer, or use the method lctaux."


def observables(problem: Problem, means: Means) -> dict[str, Any]:
    """The observables by name. Each is the mean of its sample over the mean of the weight."""
    xp = namespace(*means.values())
    plain = {name: xp.asarray(x, dtype=float) for name, x in named(means).items()}
    values = {name: ratio(plain[name], plain["weight"]) for name in CATALOGUE if name in plain}
    if "scattering" in plain:
        values |= matsubara.observables(problem, _green(problem, ratio(plain["scattering"], plain["weight"])))
    for kind in KINDS:
        proposed = xp.maximum(plain[f"proposed_{kind}"], np.finfo(np.float32).tiny)
        values[f"acceptance_{kind}"] = plain[f"accepted_{kind}"] / proposed
    return derive(problem.model, values)


def _green(problem: Problem, scattering: Numbers) -> Numbers:
    """G = G₀ + G₀TG₀ in the stored shape. T is imaginary within a sublattice and real between the two."""
    model, lattice = problem.model, problem.model.lattice
    if translation_invariant(model):
        phased = matsubara.from_displacements(model, np.where(pairs_of(lattice).staggered > 0, 1j, 1) * scattering)
    else:
        phased = np.where(np.equal.outer(lattice.parity, lattice.parity), 1j, 1) * scattering
    return matsubara.dressed(problem, phased)


def withheld(problem: Problem) -> dict[str, str]:
    """The observables that CT-INT cannot give for this problem, each with the reason."""
    reasons = dict.fromkeys(
        ("m4", "binder", "m4_cdw", "binder_cdw"), "CT-INT has no estimator of M₄: use the method lctaux"
    )
    model = problem.model
    slow, fast = np.sort(np.abs(model.bond_hoppings()), axis=0)
    static = np.any((slow < 0.1 * fast) & (slow * problem.time < 1))
    if static and model.site_interactions().any() and model.lattice.n_sites > _MOST_STATIC_SITES:
        reasons["szsz"] = reasons["density_correlation"] = (
            "with one spin nearly immobile, CT-INT sees each distant pair of sites too rarely for an "
            "error bar of its own (sums over pairs are reliable): use the method lctaux"
        )
    return reasons


def checks(problem: Problem, means: Means) -> dict[str, Any]:
    """Numbers that vanish unless the regulator is badly chosen, or the two spins are out of balance."""
    plain, xp = named(means), namespace(*means.values())
    weights = xp.stack([plain["weight_up"], plain["weight_down"]])
    unequal = xp.ptp(xp.abs(problem.model.bond_hoppings()), axis=0).any()
    return {
        f"{_TOO_SMALL} {_ADVICE}": xp.maximum(weights.max(axis=0) - 0.97, 0),
        f"{_TOO_LARGE} {_ADVICE}": xp.minimum(weights.min(axis=0) - 0.05, 0),
        f"{_IMBALANCE} {_ADVICE}": unequal * plain["shift_imbalance"],
    }


READOUT = Readout(observables, withheld, checks=checks)
