"""One pass, which carries G(τ, 0) = ⟨c(τ) c†⟩ up the time axis from an origin and measures on the way.

Write G_ij(τ, 0) = [[a, b], [c, d]] over the spins. By Wick's theorem, each correlation of spin, charge or pairs is a
combination of four *products*: a² + d², b² + c², ad and bc. See equation (34) of docs/reference/theory.md.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxqmc.lctaux.dynamics import worm
from jaxqmc.lctaux.dynamics.operators import connected
from jaxqmc.lctaux.dynamics.origin import Columns, Start, joined, split
from jaxqmc.lctaux.dynamics.types import Classes, Origins, Times
from jaxqmc.lctaux.dynamics.window import Cursor, Fourier, OnSites, cross, move, transform, vertices_of
from jaxqmc.lctaux.linalg import dot, fusion_barrier
from jaxqmc.lctaux.schedule import MAIN, WORM
from jaxqmc.lctaux.types import Index, Params, Scalar, Slots, State

ON_SITES = 6
"""The index of the local spin correlation among `Sums.integrals`."""


class Sums(NamedTuple):
    """What a pass measures."""

    grid: Float[Array, "times 6 classes"]
    """At each of the user's times, the means of the four products, of a and of d over the pairs of each displacement.
    """
    excess: Float[Array, " times"]
    """At each of those times, the share of the products that is left to the worm chain."""
    operators: Float[Array, "times operators"]
    """At each of those times, the `operators.connected` terms."""
    integrals: Float[Array, "2 integrals"]
    """The bounded part and the excess of the integrals over τ. The first four are of the products, summed over all
    pairs of sites. The next two are of ‖G‖², over the second and the third eighth of the time that a pass may take.
    Then comes that of 4 Σ_i S^z_i(τ) S^z_i, and those of the `operators.connected` terms.
    """
    fourier: Fourier
    """The right side of the formula in `window.transform`, from which G(iω) follows."""


class _Carried(NamedTuple):
    """What a pass hands from one window to the next."""

    green: Columns
    vertices: Slots
    sums: Sums
    heads: worm.Heads
    largest: Scalar
    """The largest ‖G‖² so far."""
    drift: Scalar


def nothing(params: Params, times: Times) -> Sums:
    """`Sums` that are all zero."""
    table, dtype = times.frequencies, params.width.dtype
    parts = 2 * len(table.omega) * table.kind.shape[1] if table else 0
    count, operators = len(times.grid.start), len(times.operators.tau.owner) if times.operators.tau else 0
    on_grid = (count, 6, times.classes.members.shape[1]), (count,), (count, operators)
    shapes = *on_grid, (2, ON_SITES + len(times.free.integrals)), (2, parts, params.n_sites)
    return Sums(*(jnp.zeros(shape, dtype) for shape in shapes))


def carry(
    params: Params,
    times: Times,
    state: State,
    origin: Origins,
    start: Start,
    offsets: Float[Array, " strata"],
    uniform: Float[Array, " max_windows"],
) -> tuple[Sums, worm.Heads, Scalar]:
    """Make the pass from one origin.

    An integral is estimated as Σ_s h_s C(τ_s), where stratum s has the width h_s and τ_s lies `offsets[s]` after its
    start. After each window, `origin.joined` computes half of G's components again from the other half and the stored
    product ahead. That removes the rounding errors that would otherwise grow exponentially.

    Returns:
        The sums; a lag for the worm's head, drawn with the random numbers `uniform`; and the drift, which is the norm
        of the largest such correction, relative to the largest of G so far.
    """
    n, table, size = params.energies.shape[1], times.frequencies, jnp.sum(start.green**2)
    limit = jnp.where(origin.limited, size, jnp.inf)

    def visit(step: Index, held: _Carried) -> _Carried:
        green, vertices, sums, heads, largest, drift = held
        lag = step * params.width
        end = jnp.minimum(params.width, times.longest - lag)
        vertices = vertices._replace(field=jnp.where(vertices.time <= end, vertices.field, 0))
        propagated, cursor = cross(params, table, vertices, lag, green, sums.fourier), Cursor(green, jnp.int32(0))

        def on_grid(index: Index, moving: tuple[Cursor, list[Array]]) -> tuple[Cursor, list[Array]]:
            moved, on_sites = move(params, vertices, propagated, moving[0], times.grid.start[index])
            excess = worm.excess(jnp.sum(on_sites**2), limit)
            rows = _by_class(times.classes, on_sites), excess, connected(times.operators.tau, on_sites)
            return moved, [held.at[index].set(row) for held, row in zip(moving[1], rows, strict=True)]

        def in_stratum(index: Index, moving: tuple[Cursor, Array]) -> tuple[Cursor, Array]:
            moved, on_sites = move(params, vertices, propagated, moving[0], times.strata.start[index] + offsets[index])
            totals = jnp.stack([x.sum() for x in _products(on_sites.swapaxes(1, 2))])
            norm, eighth = totals[0] + totals[1], 8 * (times.strata.lag[index] + offsets[index]) // times.longest
            late, local = jnp.where(jnp.arange(1, 3) == eighth, norm, 0), _local(params, on_sites)
            totals = jnp.concatenate([totals, late, local[None], connected(times.operators.chi, on_sites)])
            excess = worm.excess(norm, limit)
            return moved, moving[1] + times.strata.width[index] * jnp.outer(jnp.stack([1 - excess, excess]), totals)

        first, last = (times.grid.first[step + k] * (origin.shares[MAIN] + origin.shares[WORM] > 0) for k in range(2))
        grid, excess, operators = lax.fori_loop(first, last, on_grid, (cursor, list(sums[:3])))[1]
        first, last = times.strata.first[step], times.strata.first[step + 1]
        integrals = lax.fori_loop(first, last, in_stratum, (cursor, sums.integrals))[1]

        after = propagated.green * jnp.exp(-end * params.energies)[..., None]
        ahead = state.scattering[origin.product + step + 1]
        stable = joined(ahead, jnp.concatenate([-split(after)[1], start.closing]), n)
        stable = jnp.where(step + 1 < origin.reach, stable, after)
        heads = worm.offered(times.worm, heads, step + 1, stable, uniform[step])
        largest = jnp.maximum(largest, jnp.sum(stable**2))
        drift = jnp.maximum(drift, jnp.sum((stable - after) ** 2) / largest)
        sums = Sums(grid, excess, operators, integrals, propagated.fourier)
        return _Carried(stable, vertices_of(state, origin.window + step + 1), sums, heads, largest, drift)

    heads = worm.Heads(size, jnp.int32(0), start.green)
    held = _Carried(start.green, start.vertices, nothing(params, times), heads, size, 0 * size)
    green, _, sums, heads, _, drift = lax.fori_loop(jnp.int32(0), origin.reach, visit, held)
    if table:
        # The terms G(0, 0) and −G(β/2, 0) of the Fourier integral enter as jumps on every site.
        sites = jnp.tile(jnp.arange(params.n_sites), 2)
        lags = jnp.repeat(jnp.stack([0 * times.longest, times.longest]), params.n_sites)
        ends = jnp.concatenate([dot(params.modes, start.green), -dot(params.modes, green)], 1)
        sums = sums._replace(fourier=sums.fourier + transform(table, sites, lags, ends))
    return sums, heads, jnp.sqrt(drift)


def _products(green: Float[Array, "2 2 *pairs"]) -> list[Array]:
    (a, b), (c, d) = green
    return [a * a + d * d, b * b + c * c, a * d, b * c]


def _local(params: Params, green: OnSites) -> Scalar:
    """4 Σ_i ⟨S^z_i(τ) S^z_i⟩. For U < 0 that is the correlation of the sampled model's charge."""
    same, opposite, _, _ = _products(jnp.diagonal(green, axis1=1, axis2=3))
    return jnp.sum(same - opposite if params.layout.attractive else same + opposite)


def _by_class(classes: Classes, green: OnSites) -> Float[Array, "6 classes"]:
    """The means of the four products, of a and of d over the pairs of each displacement."""
    n = green.shape[1]
    spins = jnp.array([[0, n], [2 * n * n, 2 * n * n + n]], jnp.int32)[..., None, None]
    index = spins + (classes.members + classes.members // n * n)[None, None]
    members = fusion_barrier(green.ravel().at[index].get(mode="promise_in_bounds"))
    terms = [x * jnp.abs(classes.shares) for x in _products(members)]
    return jnp.stack([x.sum(0) for x in (*terms, members[0, 0] * classes.shares, members[1, 1] * classes.shares)])
