"""Minimisation of χ² inside a box: Gauss–Newton directions with Optax's line search."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxqmc.sampling import compiling
from jaxqmc.scaling.fitting.model import Linearised, Points, SeriesBasis, chi2, linearise
from jaxqmc.support.arrays import Floats

_MAX_STEPS = 60
"""A minimisation that needs more steps than this has not converged."""
_TOLERANCE = 2e-4
"""A minimisation ends when the next step promises to lower χ² by less than this."""
_REPLICA_TOLERANCE = 0.03
"""That of a bootstrap replica ends after a step that promised less than this, since only their spread matters."""
_DAMPING = 0.1
"""This is added to the diagonal of the curvature, which keeps a step along a flat direction finite."""
_QUICK_COMPILATION = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
}
"""These options of XLA shorten the compilation, at some cost to the speed of the compiled code."""


class Box(NamedTuple):
    """Bounds on θ. A parameter whose bounds are equal is fixed."""

    low: Any
    high: Any


class Minimum(NamedTuple):
    theta: Floats
    converged: bool
    local: Linearised


def _direction(theta: Array, gradient: Array, curvature: Array, box: Box) -> Array:
    """The Newton step of the parameters that no bound holds back, cut short at the first bound."""

    def blocked(step: Array) -> Array:
        return ((theta <= box.low + 1e-9) & (step <= 0)) | ((theta >= box.high - 1e-9) & (step >= 0))

    def newton(held: Array) -> Array:
        matrix = jnp.where(held[:, None] | held[None, :], jnp.eye(len(theta)), curvature)
        return -jnp.linalg.solve(matrix, jnp.where(held, 0.0, gradient))

    held = blocked(-gradient)
    step = newton(held | blocked(newton(held)))
    step = jnp.where(blocked(step), 0.0, step)
    room = jnp.where(step > 0, box.high - theta, theta - box.low)
    return step * jnp.min(jnp.where(jnp.abs(step) > room, room / jnp.abs(step), 1.0))


def _step(theta: Array, points: Points, basis: SeriesBasis, box: Box) -> tuple[Array, Array, Linearised]:
    """The next θ, the gain in χ² that the step promised (zero if it failed), and the problem at `theta`."""
    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.scale_by_backtracking_linesearch(12, slope_rtol=0.1, decrease_factor=0.4),
    )
    local = linearise(theta, points, basis)
    value = jnp.sum(local.residuals**2)
    scale = jnp.maximum(1.0, value / jnp.sum(points.weight > 0))
    gradient = 2 * jnp.einsum("onp,on->p", local.projected, local.residuals)
    curvature = jnp.einsum("onp,onq->pq", local.projected, local.projected)
    curvature = 2 * (curvature + _DAMPING * scale * jnp.eye(len(theta)))
    direction = _direction(theta, gradient, curvature, box)
    gain = -gradient @ direction / (2 * scale)
    moving = gain > _TOLERANCE
    update, state = optimiser.update(
        jnp.where(moving, direction, 0.0),
        optimiser.init(theta),
        theta,
        value=jnp.where(moving, value, jnp.inf),  # At rest, the first step ends the line search.
        grad=gradient,
        value_fn=lambda theta: chi2(theta, points, basis),
    )
    moving &= optax.tree.get(state, "value") < value
    moved = jnp.clip(optax.apply_updates(theta, update), box.low, box.high)
    return jnp.where(moving, moved, theta), jnp.where(moving, gain, 0.0), local


def _replica_step(theta: Array, points: Points, basis: SeriesBasis, box: Box) -> tuple[Array, Array]:
    return _step(theta, points, basis, box)[:2]


_replica_steps = jax.vmap(_replica_step, (0, Points(None, None, None, None, 0), 0, None))
_hessian = jax.jacfwd(jax.jacfwd(chi2))


@cache
def _compiled(function: Any) -> Any:
    """`jax.jit`, tuned for small programs whose compilation outlasts all their calls."""
    return compiling.jit_with(function, _QUICK_COMPILATION)


def minimise(theta: Floats, points: Points, basis: SeriesBasis, box: Box) -> Minimum:
    """The local minimum of χ² that is reached from `theta`."""
    moved = np.clip(theta, *box)
    for _ in range(_MAX_STEPS):
        theta = moved
        moved, gain, local = jax.tree.map(np.asarray, _compiled(_step)(theta, points, basis, box))
        if gain < _TOLERANCE:
            break
    return Minimum(theta, bool(gain < _TOLERANCE), local)


def minimise_replicas(thetas: Floats, points: Points, bases: SeriesBasis, box: Box) -> Floats:
    """The minima of a batch of replicas, each with its own start, noise and basis."""
    for _ in range(_MAX_STEPS):
        thetas, gains = map(np.asarray, _compiled(_replica_steps)(thetas, points, bases, box))
        if gains.max() < _REPLICA_TOLERANCE:
            break
    return thetas


def hessian(theta: Floats, points: Points, basis: SeriesBasis) -> Floats:
    return np.asarray(_compiled(_hessian)(theta, points, basis))
