"""The entropy and free energy per site, by integrating the grand potential Ω from the free system:

    Ω(U) = Ω(0) + ∫₀^U ⟨(n↑ − ½)(n↓ − ½) − n dμ/du⟩_u du,      f = Ω + μn + hm,      s = β (e − f).

At low temperature the integrand changes over u ~ T, so the integral is taken in x = asinh(βu/8), by the
Clenshaw–Curtis rule. Its first node is u = 0, where the integrand is known, and its last is the run itself.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from jaxqmc.models.hubbard import Hubbard, one_body_matrices, replaced
from jaxqmc.models.problem import Problem
from jaxqmc.record import Budget
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.arrays import Floats

_MAIN_SHARE = 0.3
"""The part of a budget that goes to the run at U itself. The integral is about twice as noisy as the energy."""


def _rule(problem: Problem, stride: int = 1) -> tuple[Floats, Floats]:
    """Nodes u from 0 to U, and their weights; or the rule on every `stride`-th node."""
    # Away from half filling, the sites of a trap may fill at any u, and as abruptly as the Fermi function changes.
    strength = problem.time * abs(problem.model.U) * (4 if problem.asymmetry else 1)
    intervals = (8 if strength <= 35 else 16 if strength <= 240 else 24) // stride
    scale = 8 / problem.time
    end = math.asinh(problem.model.U / scale)
    points = chebyshev.chebpts2(intervals + 1)
    integrals = [0 if degree % 2 else 2 / (1 - degree**2) for degree in range(intervals + 1)]
    weights = np.linalg.solve(chebyshev.chebvander(points, intervals).T, integrals)
    x = end * (points + 1) / 2
    return scale * np.sinh(x), weights * end / 2 * scale * np.cosh(x)


def mu_slope(model: Hubbard) -> float:
    """dμ/du along the integral.

    At a fixed μ, the edge of the Mott plateau at |μ| = u/2 could sweep past, and change the density abruptly. So μ
    moves with that edge if it lies beyond it, and otherwise in proportion to u.
    """
    edge = model.lattice.interaction.mean() / 2
    return float(np.clip(model.mu / model.U, -edge, edge)) if model.U > 0 else 0.0


def on_the_way(model: Hubbard, u: float) -> Hubbard:
    """The model at one node of the integral."""
    return replaced(model, U=u, mu=model.mu + mu_slope(model) * (u - model.U))


def auxiliary_runs(problem: Problem) -> list[tuple[float, float]]:
    """The runs at the inner nodes: the U of each, and its length as a fraction of the main run's."""
    if not problem.model.U:
        return []
    nodes, weights = (values[1:-1] for values in _rule(problem))
    shares = (weights / weights.sum() + 1 / len(nodes)) / 2 * (1 - _MAIN_SHARE) / _MAIN_SHARE
    return list(zip(nodes.tolist(), shares.tolist(), strict=True))


def main_share(budget: Budget, problem: Problem) -> Budget:
    """What the auxiliary runs leave of a budget for the run itself."""
    if not auxiliary_runs(problem):
        return budget
    seconds = budget.seconds and budget.seconds * _MAIN_SHARE
    return Budget(seconds, budget.sweeps and math.ceil(budget.sweeps * _MAIN_SHARE), budget.target_error)


def estimates(
    problem: Problem, energy: Floats, work: Floats, slope: Floats, auxiliary: Sequence[Estimate]
) -> tuple[dict[str, Estimate], bool]:
    """`entropy` and `free_energy`, and whether their errors are mostly those of the quadrature.

    `energy`, `work`, which is μn + hm, and `slope`, which is dΩ/du, hold the main run's mean followed by joint
    bootstrap draws. `auxiliary` holds the slopes of `auxiliary_runs`.
    """
    beta, (levels, orbitals) = problem.time, np.linalg.eigh(one_body_matrices(on_the_way(problem.model, 0.0)))
    free = work - np.logaddexp(0, -beta * levels).sum() / (beta * levels.shape[1])
    noise = truncation = 0.0
    if auxiliary:
        up, down = np.einsum("sim,sm->si", orbitals**2, -np.tanh(beta * levels / 2) / 2)
        first = np.mean(problem.model.lattice.interaction * up * down - mu_slope(problem.model) * (1 + up + down))
        values = np.array([first, *(x.mean for x in auxiliary), slope[0]])
        errors = np.array([0, *(x.error for x in auxiliary), slope[1:].std()])
        _, weights = _rule(problem)
        free += weights[:-1] @ values[:-1] + weights[-1] * slope
        noise = float(np.linalg.norm((weights * errors)[:-1]))
        # If the integrand has a kink, as at a phase transition, halving the nodes makes the error four times
        # as large, so ours is a third of the difference. A smooth integrand does far better.
        difference = weights.copy()
        difference[::2] -= _rule(problem, 2)[1]
        difference /= 3
        truncation = math.sqrt(max(0, (difference @ values) ** 2 - np.sum((difference * errors) ** 2)))
    found = {
        name: Estimate(scale * draws[0], scale * math.hypot(draws[1:].std(), noise, truncation, 1e-12))
        for name, scale, draws in (("entropy", beta, energy - free), ("free_energy", 1.0, free))
    }
    return found, truncation > 5 * noise and beta * truncation > 0.8 * found["entropy"].error
