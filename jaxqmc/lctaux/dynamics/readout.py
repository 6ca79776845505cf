"""The readout of LCT-AUX's samples at displaced times."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxqmc.dynamics import correlations, matsubara
from jaxqmc.lctaux.operators.readout import moments
from jaxqmc.models.hubbard import translation_invariant
from jaxqmc.models.pairs import Pairs, pairs_of
from jaxqmc.models.problem import Problem
from jaxqmc.projection.truncation import LATE_INTEGRAL, LATE_RATIO
from jaxqmc.sampling.readout import ratio
from jaxqmc.support.arrays import Numbers, namespace

EIGHTHS = ("second_eighth", "third_eighth")
"""The samples of the order parameter's susceptibility that take only the lags in these parts of the projection."""
SCATTERING = "scattering"
"""The sample of (iω − K) G(iω), which is real within a sublattice and imaginary between the two."""

_MOST_SITES_WITHOUT_MOMENTA = 100
"""Without translation symmetry G(iω) is a matrix over all sites, which on a larger lattice would fill the bins."""


def measured_times(problem: Problem) -> int:
    """How many of the times are measured. At finite temperature the later half mirrors the earlier."""
    return len(problem.tau) if problem.ground_state else (len(problem.tau) + 1) // 2


def has_frequencies(problem: Problem) -> bool:
    """Whether G(iω) is measured."""
    model = problem.model
    small = translation_invariant(model) or model.lattice.n_sites <= _MOST_SITES_WITHOUT_MOMENTA
    return problem.dynamics and not problem.ground_state and small


def withheld(problem: Problem) -> dict[str, str]:
    if not problem.dynamics or problem.ground_state or has_frequencies(problem):
        return {}
    reason = (
        f"without translation symmetry it is a matrix over all sites, kept for up to {_MOST_SITES_WITHOUT_MOMENTA} "
        "of them: use the arrays in imaginary time"
    )
    return dict.fromkeys(matsubara.NAMES, reason)


def autocorrelation_from(problem: Problem) -> dict[str, tuple[str, ...]]:
    """For each array, the equal-time scalar of its channel, and the susceptibility that shows the worm's memory."""
    order = f"chi_{correlations.order_channel(problem.model)}"
    found: dict[str, tuple[str, ...]] = {
        name: (f"s_{x}", order) for name, x in correlations.TWO_PARTICLE_ARRAYS.items()
    }
    for spin, names in correlations.GREEN_ARRAYS.items():
        found |= dict.fromkeys([*names, *(x for x in matsubara.NAMES if spin in x)], (f"kinetic_{spin}",))
    found |= {f"{name}_tau": (f"{name}_squared", f"chi_{name}", order) for name in problem.operators}
    found |= {"current_tau": ("chi_current", order)} if problem.currents else {}
    return found if problem.dynamics else {}


def observables(
    problem: Problem, means: Mapping[str, Any], excess: Mapping[str, Any], equal_time: Mapping[str, Any]
) -> dict[str, Any]:
    """The observables that follow from the `means` of the dynamic samples and of their `excess`, given by name.

    The values at τ = 0 are taken from the observables and moments `equal_time`, which are measured far more often. The
    result includes the operators' displaced moments.
    """
    measured = _summed(means, excess)
    values = {name: measured[name] for name in (*correlations.SUSCEPTIBILITIES, correlations.LOCAL) if name in measured}
    values |= moments(problem, measured, equal_time)
    if correlations.DISPLACED[0] in measured:
        primary = {name: _completed(problem, name, measured[name], equal_time) for name in correlations.DISPLACED}
        values |= correlations.derive(problem.model.lattice, primary)
    if SCATTERING in measured:
        values |= matsubara.observables(problem, _green(problem, measured[SCATTERING]))
    return values


def indicators(means: Mapping[str, Any], excess: Mapping[str, Any]) -> dict[str, Any]:
    """What `projection.truncation` needs to know of the late times, if the run has measured it."""
    if EIGHTHS[0] not in means:
        return {}
    measured = _summed({name: means[name] for name in (*EIGHTHS, "weight")}, excess)
    second, third = (measured[name] for name in EIGHTHS)
    return {LATE_INTEGRAL: third, LATE_RATIO: third / second}


def _summed(means: Mapping[str, Any], excess: Mapping[str, Any]) -> dict[str, Any]:
    """Each sample's bounded part and excess, each over the weight of its chain.

    This is equation (40) of docs/reference/theory.md.

    The excess counts with the share of the sweeps that had a worm chain, since the others have left nothing to it.
    """
    measured = {name: ratio(x, means["weight"]) for name, x in means.items()}
    for name in excess.keys() & measured.keys():
        # On a large lattice the first sweeps do not walk the worm chain.
        weight = namespace(excess["weight"]).where(excess["weight"] > 0, excess["weight"] / excess["share"], np.inf)
        measured[name] = measured[name] + ratio(excess[name], weight)
    return measured


def _completed(problem: Problem, name: str, measured: Numbers, equal_time: Mapping[str, Any]) -> Numbers:
    """A correlation C at all the times, made symmetric.

    H is real, so C_ij = C_ji. At finite temperature C(β − τ) = C(τ), with a factor η_i η_j for G.
    """
    pairs, plain = pairs_of(problem.model.lattice), name.removesuffix("_tau")
    is_green, axis, xp = plain in correlations.GREENS, -1 - len(pairs.shape), namespace(measured)
    values = xp.moveaxis(measured + _transposed(pairs, measured, is_green), axis, 0) / 2
    values = xp.concatenate([equal_time[plain][None], values[1:]])
    if not problem.ground_state:
        mirrored = values[::-1] * (pairs.staggered / pairs.counts if is_green else 1)
        middle = len(problem.tau) % 2
        values = xp.concatenate(
            [values[: len(values) - middle], (values[-1:] + mirrored[:1])[:middle] / 2, mirrored[middle:]]
        )
    return xp.moveaxis(values, 0, axis)


def _transposed(pairs: Pairs, values: Numbers, signed: bool) -> Numbers:
    """The classes of (j, i) for those of (i, j). A Green's function is `signed` by antiperiodic edges."""
    source, signs = np.zeros(pairs.counts.size, int), np.ones(pairs.counts.size)
    source[pairs.index] = pairs.index.T
    if signed:
        signs[pairs.index] = pairs.sign * pairs.sign.T
    flat = values.reshape(*values.shape[: -len(pairs.shape)], -1)
    return (flat[..., source] * signs).reshape(values.shape)


def _green(problem: Problem, scattering: Numbers) -> Numbers:
    """G(iω) in the stored shape, made symmetric."""
    model, lattice = problem.model, problem.model.lattice
    if translation_invariant(model):
        pairs = pairs_of(lattice)
        phased = np.where(pairs.staggered > 0, 1, 1j) * scattering.reshape(*scattering.shape[:-2], *pairs.shape)
        sides = [matsubara.from_displacements(model, x) for x in (phased, _transposed(pairs, phased, True))]
    else:
        phased = np.where(np.equal.outer(lattice.parity, lattice.parity), 1, 1j) * scattering
        sides = [phased, phased.swapaxes(-1, -2)]
    free, (right, left) = (
        matsubara.inverse(matsubara.free_inverse(problem)),
        (matsubara.as_matrices(model, x) for x in sides),
    )
    return matsubara.as_stored(model, (free @ right + left @ free) / 2)
