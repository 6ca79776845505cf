"""The start of a pass: G(0, 0) at the origin, in one configuration drawn from the sample and its neighbours.

The origin cuts the product over the time axis into LR, with R the earlier part. A column g = Gb of the Green's function
obeys g + Rx = b with x = Lg. The subscripts ± mean the components on which the metric D is ±1. Since x lies at the end
of the axis, x₊ stays the same as the pass carries g upward, and so it can stabilise g; see `joined`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxqmc.lctaux.linalg import dot, solve
from jaxqmc.lctaux.moments import Quadratic
from jaxqmc.lctaux.neighbours import draw, neighbours
from jaxqmc.lctaux.propagation import by_spin, dress, orbitals, take, times_metric
from jaxqmc.lctaux.proposals import Proposal, compact
from jaxqmc.lctaux.types import Green, Params, Scalar, Scattering, Slots

Columns = Float[Array, "2 n columns"]
"""Column vectors, indexed by spin and mode."""


class Start(NamedTuple):
    """The drawn configuration, as a pass needs it."""

    green: Columns
    """G(0, 0), with a row for each spin and mode, and a column for each spin and site."""
    closing: Float[Array, "closed columns"]
    """The vector x₊ of each column. In the projector it is empty."""
    vertices: Slots
    """The vertices of the first window, in the order of time."""
    weight: Scalar
    """The weight of the configuration, from `neighbours.draw`."""
    antisymmetric: Green
    """Its A at the origin, in the eigenbasis."""


def split(columns: Columns) -> tuple[Array, Array]:
    """The components g₊ and g₋ of each column g, on the orbitals with D = +1 and D = −1."""
    upper, lower = jnp.split(columns * 0.5**0.5, 2, axis=1)
    return (upper + lower).reshape(columns.shape[1:]), (upper - lower).reshape(columns.shape[1:])


def joined(ahead: Scattering, incoming: Float[Array, "r columns"], n: int) -> Columns:
    """Complete the columns g of the Green's function from `incoming` = (−g₋; x₊).

    With the scattering matrix S_L = `ahead` of the later part of the axis, and E picking the first n rows,

        g₊ = E S_L (−g₋; x₊).

    This is equation (32) of docs/reference/theory.md. The result is g in the eigenbasis.
    """
    plus, minus = (x.reshape(2, n // 2, -1) * 0.5**0.5 for x in (dot(ahead[:n], incoming), -incoming[:n]))
    return jnp.concatenate([plus + minus, plus - minus], 1)


def start(
    params: Params, uniform: Scalar, behind: Scattering, ahead: Scattering, proposal: Proposal, alone: Bool[Array, ""]
) -> Start:
    """Draw the sample or one of its neighbours, and compute its G(0, 0).

    In the sample, the column for the unit vector b has (−g₋; x₊) = (S_L + S_R)⁻¹ (Eᵀb₊ − S_R Eᵀb₋), with E as in
    `joined`. A neighbour multiplies both 1 − G and the matrix of the x₊ from the right by 1 − Z, where

        Z = c D (ṽ↓ᵀ xᵀ − ṽ↑ᵀ yᵀ) D.

    In this formula, equation (33) of docs/reference/theory.md, c, x and y are those of `neighbours.Neighbours`, and ṽ
    are the dressed rows of the slot that changes.

    Args:
        params: The parameters of the simulation.
        uniform: A random number in [0, 1) for the draw.
        behind: The scattering matrix S_R of the part of the axis before the origin.
        ahead: The scattering matrix S_L of the part after it.
        proposal: The slots of the window that starts at the origin.
        alone: Whether to take the sample itself, with the weight 1.
    """
    n, r = params.energies.shape[1], len(behind)
    unit = jnp.eye(2 * n, dtype=behind.dtype)
    plus, minus = split(unit.reshape(2, n, -1))
    incoming = solve(behind + ahead, jnp.pad(plus, ((0, r - n), (0, 0))) - dot(behind[:, :n], minus))
    green = joined(ahead, incoming, n).reshape(2 * n, -1)
    antisymmetric = _times_metric(2 * green - unit)
    near = neighbours(params, antisymmetric, proposal)
    size, drawn = len(near.occupied), draw(uniform, near, _size(antisymmetric, near.rows))
    pick, coefficient, weight = (jnp.where(alone, own, x) for own, x in zip((2 * size, 0, 1), drawn, strict=True))

    # Z is `left` times `right`.
    slot, measured_slots = pick % size, take(proposal.slots, 0, size)
    v, u = orbitals(params, measured_slots)
    left = _times_metric(dress(params, measured_slots.field, dot(v, u.mT), by_spin(v))[:, slot]).T
    x, y = _times_metric(near.rows[:, slot])
    right = coefficient * jnp.stack([-y, x])
    changed = jnp.concatenate([green, incoming[n:]])
    changed += dot(jnp.pad(left, ((0, r - n), (0, 0))) - dot(changed, left), right)
    on_sites = jnp.concatenate([dot(changed[:, s * n : (s + 1) * n], params.modes[s].T) for s in range(2)], 1)

    old = proposal.slots.field
    new = jnp.where(pick == 2 * size, old[slot], jnp.where(old[slot] > 0, 0, 1 + pick // size))
    vertices, _ = compact(proposal.slots._replace(field=old.at[slot].set(new.astype(old.dtype))))
    own = _times_metric(2 * changed[: 2 * n] - unit)
    return Start(on_sites[: 2 * n].reshape(2, n, -1), on_sites[2 * n :], vertices, weight, own)


def _times_metric(rows: Float[Array, "rows m"]) -> Float[Array, "rows m"]:
    return times_metric(rows.reshape(len(rows), 2, -1)).reshape(rows.shape)


def _size(green: Green, rows: Float[Array, "2 slots m"]) -> Quadratic:
    """(m + ‖A′‖²)/8m for each neighbour's A′ = A − c (x yᵀ − y xᵀ), where m is the order of A.

    On sublattices of equal size, this is the staggered structure factor of S^z at |U|.
    """
    (x, y), scale = rows, 8 * len(green)
    linear = -4 * jnp.sum(dot(x, green) * y, 1)
    square = 2 * (jnp.sum(x * x, 1) * jnp.sum(y * y, 1) - jnp.sum(x * y, 1) ** 2)
    return 1 / 8 + jnp.sum(green**2) / scale, linear / scale, square / scale
