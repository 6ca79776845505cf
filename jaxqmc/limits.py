"""Analytic limits of the mass-imbalanced Hubbard model."""

from collections.abc import Callable
from typing import Any

from jaxqmc.support.errors import finite, positive
from jaxqmc.support.tracing import is_traced

__all__ = ["honeycomb_critical_U", "xxz_couplings"]

_SYMMETRIC_CRITICAL_U = 3.8
"""The honeycomb lattice with equal hoppings has this U_c/t in quantum Monte Carlo. It sets the estimate's scale."""


def xxz_couplings(U: float, t_up: float = 1.0, t_down: float = 1.0) -> tuple[float, float]:
    """Return the couplings of the spin model that describes the half-filled Hubbard model at U ≫ t.

    Second-order perturbation theory gives the XXZ model, up to a constant:

        H = Σ_bonds [J_xy (S^x_i S^x_j + S^y_i S^y_j) + J_z S^z_i S^z_j],
        J_xy = 4 t↑ t↓ / U,    J_z = 2 (t↑² + t↓²) / U.

    Args:
        U: The interaction, which must be positive.
        t_up: The hopping of spin ↑.
        t_down: The hopping of spin ↓.

    Returns:
        The pair (J_xy, J_z). Unequal hoppings make J_z the larger, which favours Ising order.

    Raises:
        InputError: If `U` is not positive, or an argument is not a finite real number.

    Example:
        >>> from jaxqmc import limits
        >>> limits.xxz_couplings(8.0, t_down=0.5)
        (0.25, 0.3125)
    """
    U, t_up, t_down = _checked("U", U, positive), _checked("t_up", t_up), _checked("t_down", t_down)
    return 4 * t_up * t_down / U, 2 * (t_up**2 + t_down**2) / U


def honeycomb_critical_U(t_up: float = 1.0, t_down: float = 1.0) -> float:
    """Estimate the interaction at which the honeycomb lattice orders in its ground state.

    The one-loop renormalisation group gives U_c ∝ 1/(1/|t↑| + 1/|t↓|). The prefactor is chosen such that
    U_c = 3.8t at t↑ = t↓ = t, the value from quantum Monte Carlo. It is a guide to where a scan should start.

    Args:
        t_up: The hopping of spin ↑.
        t_down: The hopping of spin ↓.

    Returns:
        The estimate of U_c, in the units of the hoppings. It is zero if either hopping is.

    Raises:
        InputError: If a hopping is not a finite real number.

    Example:
        >>> from jaxqmc import limits
        >>> round(limits.honeycomb_critical_U(t_down=0.15), 2)
        0.99
    """
    up, down = abs(_checked("t_up", t_up)), abs(_checked("t_down", t_down))
    return 2 * _SYMMETRIC_CRITICAL_U * up * down / (up + down + (up + down == 0))


def _checked(name: str, value: Any, check: Callable[[str, object], float] = finite) -> Any:
    """A value that JAX traces is passed on unchecked, so that the formulas can be differentiated."""
    return value if is_traced(value) else check(name, value)
