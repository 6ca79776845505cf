"""The scaling form as pure JAX functions.

    y = L^(−exponent) [F(u) + L^(−ω) G(u)],    u = L^(1/ν) (x − x_c)

F and G are Chebyshev series in asinh(u / width), which is linear near the critical point and
logarithmic in the power-law tails. Their coefficients enter linearly and are solved for exactly
(variable projection), so χ² depends on θ = (x_c, 1/ν, ω, one exponent per observable) alone.
Points and terms are switched off by masks: one compilation serves every window and form.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqmc.support.arrays import Floats

CRITICAL, INVERSE_NU, OMEGA, EXPONENTS = range(4)
"""These are the positions in θ of x_c, 1/ν, ω and the first exponent."""

MAX_TERMS = 24
"""The series for F has at most this many terms."""
MAX_CORRECTIONS = 8
"""The series for G has at most this many terms."""
SPAN = 0.99
"""The points are mapped to [−SPAN, SPAN], short of where arccos has no derivative."""
_RIDGE = 1e-11
"""This share of each column's norm regularises the least squares, so that dependent terms stay finite."""


class Points(NamedTuple):
    """Arrays of shape (observables, points)."""

    log_size: Any
    x: Any
    y: Any
    weight: Any
    """1/error, and zero for padding and for points outside the window."""
    noise: Any
    """A bootstrap replica's displacement of y, in units of the error."""


class SeriesBasis(NamedTuple):
    """The form of F and G, with one row for each observable."""

    width: Any
    logarithmic: Any
    """Whether the series describes ln y instead of y."""
    active: Any
    """Which terms are used: those of G, if there is a correction, then MAX_TERMS of F."""


class Linearised(NamedTuple):
    """The residuals and their derivatives at one θ, with the coefficients that are best there."""

    residuals: Array
    """(observables, points), in units of the error."""
    jacobian: Array
    """(observables, points, θ): derivatives of the residuals at fixed coefficients."""
    projected: Array
    """The part of `jacobian` that a change of the coefficients cannot absorb."""
    span: Array
    """(observables, points, terms): orthonormal columns that span the active terms."""
    coefficients: Array


def _constant(values: Any) -> Any:
    return values if isinstance(values, np.ndarray) else jax.lax.stop_gradient(values)


def _system(theta: Any, points: Points, basis: SeriesBasis) -> tuple[Any, Any]:
    """The weighted design matrices and targets, as NumPy or JAX arrays like `theta`."""
    xp = theta.__array_namespace__()
    used = points.weight > 0
    u = xp.exp(theta[INVERSE_NU] * points.log_size) * (points.x - theta[CRITICAL])
    t = xp.arcsinh(u / basis.width[:, None])
    # Polynomials span the same space on any interval, so χ² does not depend on these two.
    low = xp.min(xp.where(used, _constant(t), np.inf), axis=1, keepdims=True)
    high = xp.max(xp.where(used, _constant(t), -np.inf), axis=1, keepdims=True)
    t = xp.where(used, SPAN * (2 * t - low - high) / (high - low + 1e-100), 0.0)
    terms = xp.cos(xp.arccos(t)[..., None] * np.arange(MAX_TERMS, dtype=float)[None, None])
    if corrections := basis.active.shape[1] - MAX_TERMS:
        decay = xp.exp(-theta[OMEGA] * points.log_size)
        terms = xp.concatenate([terms[..., :corrections] * decay[..., None], terms], axis=-1)
    logarithmic = basis.logarithmic[:, None]
    power = theta[EXPONENTS:, None] * points.log_size
    row = points.weight * xp.where(logarithmic, points.y, xp.exp(-power))
    log_y = xp.log(xp.where(points.y > 0, points.y, 1.0))
    target = points.weight * points.y * xp.where(logarithmic, log_y + power, 1.0)
    design = xp.where(basis.active[:, None, :], terms * row[..., None], 0.0)
    return design, target + xp.where(used, points.noise, 0.0)


def _factor(design: Any, basis: SeriesBasis) -> tuple[Any, Any]:
    """QR factors. Added diagonal rows hold unused terms at zero and keep the rest regular."""
    xp = design.__array_namespace__()
    norms = xp.linalg.norm(_constant(design), axis=1)
    diagonal = xp.where(basis.active, _RIDGE * norms + 1e-100, 1.0)
    ridge = diagonal[:, None, :] * np.eye(design.shape[2])[None]
    q, r = xp.linalg.qr(xp.concatenate([design, ridge], axis=1))
    return q[:, : design.shape[1]], r


def _split(span: Any, target: Any) -> tuple[Any, Any]:
    """The components of `target` along the columns of `span`, and what is left of it."""
    xp = span.__array_namespace__()
    along = xp.einsum("onk,on->ok", span, target)
    return along, target - xp.einsum("onk,ok->on", span, along)


def chi2(theta: Array, points: Points, basis: SeriesBasis) -> Array:
    """χ² at the best coefficients. Differentiable to any order."""
    design, target = _system(theta, points, basis)
    return jnp.sum(_split(_factor(design, basis)[0], target)[1] ** 2)


def chi2_by_terms(theta: Floats, points: Points, bases: SeriesBasis) -> Floats:
    """(bases, MAX_TERMS): χ² of one observable when F keeps its first 0, 1, 2, … terms.

    This runs in NumPy, since its shapes change from call to call.
    """
    design, target = _system(theta, points, bases)
    along, rest = _split(_factor(design, bases)[0], target)
    dropped = np.cumsum(along[:, ::-1] ** 2, axis=1)[:, ::-1]
    return np.sum(rest**2, axis=1, keepdims=True) + dropped[:, -MAX_TERMS:]


def linearise(theta: Array, points: Points, basis: SeriesBasis) -> Linearised:
    design, target = _system(theta, points, basis)
    span, triangle = _factor(design, basis)
    along, residuals = _split(span, target)
    coefficients = solve_triangular(triangle, along[..., None])[..., 0]

    def misfit(theta: Array) -> Array:
        design, target = _system(theta, points, basis)
        return target - jnp.einsum("onk,ok->on", design, coefficients)

    jacobian = jax.jacfwd(misfit)(theta)
    projected = jacobian - span @ (span.mT @ jacobian)
    return Linearised(residuals, jacobian, projected, span, coefficients)
