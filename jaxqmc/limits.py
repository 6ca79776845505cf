"""Analytic limits of the mass-imbalanced Hubbard model."""

from jaxqmc.support.errors import finite, positive

__all__ = ["honeycomb_critical_U", "xxz_couplings"]

_SYMMETRIC_CRITICAL_U = 3.8
"""U_c/t of the honeycomb lattice with equal hoppings, from quantum Monte Carlo."""


def xxz_couplings(U: float, t_up: float = 1.0, t_down: float = 1.0) -> tuple[float, float]:
    """(J_xy, J_z) = (4t↑t↓/U, 2(t↑² + t↓²)/U) of the spin model that holds at U ≫ t."""
    U, t_up, t_down = positive("U", U), finite("t_up", t_up), finite("t_down", t_down)
    return 4 * t_up * t_down / U, 2 * (t_up**2 + t_down**2) / U


def honeycomb_critical_U(t_up: float = 1.0, t_down: float = 1.0) -> float:
    """The one-loop renormalisation-group estimate U_c ∝ 1/(1/|t↑| + 1/|t↓|), fixed by U_c = 3.8t at t↑ = t↓."""
    up, down = abs(finite("t_up", t_up)), abs(finite("t_down", t_down))
    return 2 * _SYMMETRIC_CRITICAL_U * up * down / (up + down) if up and down else 0.0
