"""What CT-INT with a sign does about the configurations that it rarely visits.

The fields follow the occupation of each site, over the time δ = min(β, 2/|U|) between two vertices. A correlator that
moves a particle from one site to another is therefore carried by the configurations in which it has hopped there within
that time. Their probability goes as the *amplitude* |t| δ of each hop. A run that misses them has a small variance, and
a wrong mean.
"""

from jaxqmc.ctint.signed import settings
from jaxqmc.dynamics import matsubara
from jaxqmc.models.pairs import pairs_of
from jaxqmc.models.problem import Problem
from jaxqmc.observables import doping
from jaxqmc.support.arrays import Numbers, namespace

_SPINS = ("up", "down")
_TWO_PARTICLES = (
    "sxsx",
    "sxsx_nn",
    "s_af_x",
    "structure_factor_x",
    "pair_correlation",
    "s_pair",
    "structure_factor_pair",
)
"""These move a particle of each spin."""
_LIMITS = {1: (12.0, 0.1), 2: (2.0, 0.2)}
"""What moves so many particles is given up to this β|U|, and beyond it if their amplitudes multiply to this or more."""


def withheld(problem: Problem) -> dict[str, str]:
    """The observables that this sampler cannot give for the problem, each with the reason."""
    action = settings.action(problem)
    amplitudes = _hoppings(problem) * problem.time / max(1, action / 2)
    reasons = dict.fromkeys(("m4", "binder", "m4_cdw", "binder_cdw"), "CT-INT has no estimator of M₄")

    def is_rare(moved: Numbers) -> bool:
        most_action, least_amplitude = _LIMITS[len(moved)]
        return bool(action > most_action and moved.prod() < least_amplitude)

    if is_rare(amplitudes):
        reason = "at this U, CT-INT meets two particles that hop together too rarely for an error bar that holds"
        reasons |= dict.fromkeys(_TWO_PARTICLES, reason)
    for spin, amplitude in zip(_SPINS, amplitudes[:, None], strict=True):
        if is_rare(amplitude):
            names = [f"green_{spin}", f"momentum_distribution_{spin}", *(x for x in matsubara.NAMES if spin in x)]
            reasons |= dict.fromkeys(
                names, "at this U and temperature, CT-INT sees so heavy a particle move too rarely"
            )
    return reasons | doping.undefined(problem.model.lattice)


def unseen(problem: Problem, sweeps: float) -> dict[str, Numbers]:
    """By how much each observable would change if a run of so many sweeps had met one more rare event.

    Such an event is a site in another state, a negative sign, or a particle that hops away and back. JAX may trace the
    problem.
    """
    lattice, beta, action = problem.model.lattice, problem.time, settings.action(problem)
    n, xp, hoppings = lattice.n_sites, namespace(action, beta), _hoppings(problem)
    event, counts = -xp.expm1(-action / 2) / sweeps, pairs_of(lattice).counts
    sizes: dict[str, Numbers] = {"sign": 2.0, "density": 1 / n, "magnetisation": 0.5 / n, "double_occupancy": 1 / n}
    sizes |= {"compressibility": beta / n, "chi_uniform_z": beta / (4 * n), **dict.fromkeys(doping.PROFILES, 1.0)}
    sizes |= {"szsz_nn": 0.5 / n, "szsz": 0.5 / counts, "density_correlation": 2 / counts}
    sizes |= {"interaction_energy": action / (2 * beta * n)}
    changes = {name: event * x for name, x in sizes.items()}
    # The times of the two hops diffuse past the vertices, so such an excursion lasts for several sweeps.
    excursion = event * (1 + action**2 / 60)
    for spin, t in zip(_SPINS, hoppings, strict=True):
        # Nothing can be missed beyond the value in second order of the hopping.
        changes[f"kinetic_{spin}"] = _lesser(2 * excursion / (beta * n), beta * t**2 * len(lattice.bonds) / (2 * n))
        changes[f"green_{spin}"] = event / counts + _lesser(excursion / (beta * t * counts + 1e-30), beta * t / 4)
    return changes | {"energy": changes["kinetic_up"] + changes["kinetic_down"] + changes["interaction_energy"]}


def _hoppings(problem: Problem) -> Numbers:
    """The typical |t| of each spin, which is its mean over the bonds with the weights |t|."""
    sizes = abs(problem.model.bond_hoppings())
    return (sizes**2).sum(axis=1) / (sizes.sum(axis=1) + 1e-30)


def _lesser(first: Numbers, second: Numbers) -> Numbers:
    return namespace(first, second).minimum(first, second)
