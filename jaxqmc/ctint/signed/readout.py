"""The readout of CT-INT with a sign: its observables, and how it recognises frozen sites."""

from typing import Any

from jaxqmc.ctint.signed.rare_events import unseen, withheld
from jaxqmc.dynamics import matsubara
from jaxqmc.models.hubbard import translation_invariant
from jaxqmc.models.problem import Problem
from jaxqmc.observables import doping
from jaxqmc.sampling.readout import Means, Readout, ratio
from jaxqmc.sampling.samples import control, named
from jaxqmc.support.arrays import Numbers, namespace

FEATURES = ("spin", "moment", "count", "field")
"""What describes the state of a site: a saturating function of its total field, the magnitude of that, the number of
its vertices, and the total field itself.
"""
CONTROLS = tuple(
    control(name)
    for name in (
        *("moment", "spin_neighbours", "spin", "spin_staggered", "spin_total", "moment_total"),
        *("spin_later_neighbours", "field", "count", "weight"),
    )
)
"""The control variates, the most useful first."""

_FROZEN_SHARE = 0.2
"""A site with a larger share changes its state less than about five times in half a chain."""
_BY_CHANCE = 5.0
"""Sites that change quickly have a share of up to this number over the sweeps in half a chain."""
_UNWEIGHTED = ("sign", "acceptance_turn")
_INTERNAL = ("weight", "scattering_up", "scattering_down", "site_fields", "site_fields_squared")


def observables(problem: Problem, means: Means) -> dict[str, Any]:
    """The observables by name. Each is the mean of its sample over the mean of the weight, which holds the sign."""
    xp = namespace(*means.values())
    plain = {name: xp.asarray(x, dtype=float) for name, x in named(means).items()}
    values = {name: ratio(x, plain["weight"]) for name, x in plain.items() if name not in _INTERNAL + _UNWEIGHTED}
    if "scattering_up" in plain:
        both = xp.stack([plain["scattering_up"], plain["scattering_down"]], axis=plain["weight"].ndim + 1)
        green = _green(problem, ratio(both, plain["weight"]))
        values |= matsubara.observables(problem, green, half_filled=False)
    return doping.observables(problem, values | {name: plain[name] for name in _UNWEIGHTED})


def _green(problem: Problem, scattering: Numbers) -> Numbers:
    """G = G₀ + G₀TG₀ in the stored form, from the real and the imaginary part of T."""
    model, lattice = problem.model, problem.model.lattice
    invariant = translation_invariant(model)
    spatial = len(lattice.shape) + 2 * (lattice.orbitals > 1) if invariant else 2
    real, imaginary = namespace(scattering).moveaxis(scattering, -3 - spatial, 0)
    whole = real + 1j * imaginary
    return matsubara.dressed(problem, matsubara.from_displacements(model, whole) if invariant else whole)


def frozen(problem: Problem, halves: Means, length: float) -> Numbers:
    """Whether much of the variance of a site's total field lies between the `halves` of chains, of `length` sweeps.

    Sites that a translation maps onto each other count as further halves of one site, so one chain can show it.
    """
    plain, lattice = named(halves), problem.model.lattice
    kinds = lattice.orbitals if translation_invariant(problem.model) else lattice.n_sites
    fields, squares = (plain[name].reshape(-1, kinds) for name in ("site_fields", "site_fields_squared"))
    # The fields are whole numbers, so a variance below 1 comes from a few stray vertices.
    share = fields.var(axis=0) / (squares.mean(axis=0) - fields.mean(axis=0) ** 2 + 1)
    return share.max() > _FROZEN_SHARE + _BY_CHANCE / length


READOUT = Readout(
    observables,
    withheld,
    CONTROLS,
    recent_with=CONTROLS[0],
    unseen=unseen,
    bounded=(*matsubara.NAMES, "momentum_distribution_up", "momentum_distribution_down"),
    frozen=frozen,
    judges_withheld=False,
)
