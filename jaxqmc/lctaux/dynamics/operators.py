"""What a pass measures of one-body operators. `lctaux.operators.forms` has the formula, and defines its terms.

The term tr(X g Xᵀ gᵀ) is split between the main chain and the worm chain like any other product of G(τ, 0). The term
o(τ) o(0) does not grow with τ, and is left to the main chain. It needs A(τ), and so a pass of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxqmc.lctaux.dynamics.origin import Start
from jaxqmc.lctaux.dynamics.types import Origins, Times
from jaxqmc.lctaux.dynamics.window import Cursor, OnSites, cross, move, vertices_of
from jaxqmc.lctaux.linalg import dot, materialise
from jaxqmc.lctaux.operators.forms import Forms, applied
from jaxqmc.lctaux.propagation import extend, green
from jaxqmc.lctaux.schedule import MAIN, WORM
from jaxqmc.lctaux.types import Index, Params, Scalar, Scattering, Slots, State
from jaxqmc.observables.one_body import key


class Paired(NamedTuple):
    """The terms with o, for each operator that has them. An integral is twice that over the lags of a pass.

    In all but `tau` and `chi`, o is that of the component with a mean.
    """

    tau: Float[Array, "*chains operators times"]
    """Σ p o(τ) o(0) at each of the user's times."""
    later: Float[Array, "*chains operators times"]
    """o(τ)."""
    chi: Float[Array, "*chains operators"]
    """The integral of Σ p o(τ) o(0)."""
    first: Float[Array, "*chains operators"]
    """o(0)."""
    linear: Float[Array, "*chains operators"]
    """The integral of o(τ) + o(0)."""
    length: Float[Array, "*chains operators"]
    """The integral of 1. In the projector it differs between the origins."""


def connected(forms: Forms | None, displaced: OnSites) -> Float[Array, " operators"]:
    """Σ tr(X g Xᵀ gᵀ) over the components of each operator, for g = `displaced`: the first term of (42)."""
    if forms is None:
        return jnp.zeros(0, displaced.dtype)
    count, n = len(forms.flips), displaced.shape[1]
    left = applied(forms, displaced.reshape(2, n, -1)).reshape(count, 2 * n, 2, n)
    right = dot(materialise(displaced.reshape(2 * n, 2, n).swapaxes(0, 1))[None], forms.blocks)
    right = jnp.where(forms.flips[:, None, None, None], right[:, ::-1], right)
    return dot(forms.owner, jnp.sum(left * right.swapaxes(1, 2), (1, 2, 3)))


def nothing(times: Times) -> Paired | None:
    """A `Paired` of zeros, with a row for each chain. None if no operator has such terms."""
    if times.operators.paired is None:
        return None
    shape, dtype = (WORM + 1, len(times.operators.paired.owner)), times.longest.dtype
    return Paired(*[jnp.zeros((*shape, len(times.grid.start)), dtype)] * 2, *[jnp.zeros(shape, dtype)] * 4)


def paired(
    params: Params,
    times: Times,
    state: State,
    origin: Origins,
    start: Start,
    behind: Scattering,
    offsets: Float[Array, " strata"],
) -> Paired | None:
    """Follow A(τ) from an origin, and measure (43) at the same lags as `carry.carry`, whose arguments these are.

    At the start of each window A is computed afresh, from the product `behind` and the stored one ahead. Within the
    window it is B A Bᵀ, where B is the product since that start.
    """
    if (forms := times.operators.paired) is None:
        return None
    n, dtype = params.energies.shape[1], params.width.dtype
    unit = jnp.eye(2 * n, dtype=dtype).reshape(2, n, -1)

    def means(rows: Array, matrix: Array) -> Array:
        """The o of each component, where `rows` leads from the modes of the `matrix` A to the sites."""
        flat = rows.reshape(2 * params.n_sites, -1)
        whole = dot(dot(flat, matrix), materialise(flat.T)).reshape(2, params.n_sites, 2, -1)
        return jnp.sum(forms.blocks * jnp.stack([whole[0, :, 0], whole[1, :, 1]])[None], (1, 2, 3)) / 2

    def visit(step: Index, held: tuple[Scattering, Slots, Array, Array]) -> tuple[Scattering, Slots, Array, Array]:
        behind, vertices, grid, integral = held
        ahead = state.scattering[origin.product + step]
        matrix = jnp.where(step == 0, start.antisymmetric, green(params, behind, ahead))
        propagated = cross(params, None, vertices, params.width, unit, jnp.zeros((2, 0, params.n_sites), dtype))

        def at(cursor: Cursor, time: Scalar) -> tuple[Cursor, Array]:
            moved, rows = move(params, vertices, propagated, cursor, time)
            return moved, means(rows, matrix)

        def on_grid(index: Index, moving: tuple[Cursor, Array]) -> tuple[Cursor, Array]:
            moved, values = at(moving[0], times.grid.start[index])
            return moved, moving[1].at[index].set(values)

        def in_stratum(index: Index, moving: tuple[Cursor, Array]) -> tuple[Cursor, Array]:
            moved, values = at(moving[0], times.strata.start[index] + offsets[index])
            return moved, moving[1] + 2 * times.strata.width[index] * values

        cursor = Cursor(unit, jnp.int32(0))
        low, high = (times.grid.first[step + k] * (origin.shares[MAIN] > 0) for k in range(2))
        grid = lax.fori_loop(low, high, on_grid, (cursor, grid))[1]
        integral = lax.fori_loop(times.strata.first[step], times.strata.first[step + 1], in_stratum, (cursor, integral))
        return extend(params, behind, vertices), vertices_of(state, origin.window + step + 1), grid, integral[1]

    first = means(dot(params.modes, unit), start.antisymmetric)
    reach = origin.reach * (origin.shares[WORM] == 0)
    held = behind, start.vertices, jnp.zeros((len(times.grid.start), len(first)), dtype), 0 * first
    _, _, grid, integral = lax.fori_loop(jnp.int32(0), reach, visit, held)
    length = 2 * jnp.sum(times.strata.crossed(reach))
    products, real = forms.owner * (forms.pairing * first)[None], forms.with_mean
    return Paired(
        tau=dot(products, grid.T),
        later=dot(real, grid.T),
        chi=dot(products, integral),
        first=dot(real, first),
        linear=dot(real, integral + length * first),
        length=jnp.full(len(real), length),
    )


def samples(times: Times, moment: str, values: Float[Array, "operators *rest"]) -> dict[str, Array]:
    """The `values` of the moment `tau` or `chi` as samples, by name."""
    forms = times.operators.tau if moment == "tau" else times.operators.chi
    return {key(name, moment): x for name, x in zip(forms.names.each if forms else (), values, strict=True)}


def with_paired(times: Times, totals: Paired | None, chains: int | slice, found: dict[str, Array]) -> dict[str, Array]:
    """The samples `found` of these `chains`, with the paired terms. The short-projection chains measure no arrays."""
    if totals is None or times.operators.paired is None:
        return found
    found = dict(found)
    for moment, values in totals._asdict().items():
        for index, name in enumerate(times.operators.paired.names.each if chains == MAIN or values.ndim == 2 else ()):
            found[key(name, moment)] = found.get(key(name, moment), 0) + values[chains, index]
    return found
