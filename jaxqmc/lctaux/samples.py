"""What a sweep reports: its measurements, and the control variates that the statistics regress out of them."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxqmc.lctaux.linalg import dot
from jaxqmc.lctaux.measurement import Measurement, by_displacement, scalar_names, scalars
from jaxqmc.lctaux.types import Index, Params, Scalar, Schedule
from jaxqmc.sampling.samples import Info, Kind, as_short_chains, keyed

_CONSERVED = ("chi_uniform_z", "compressibility")
"""These vanish in the projector, whose particle numbers are fixed, so it does not report them."""


class Visit(NamedTuple):
    """What a visit to a window records."""

    terms: Float[Array, "*visits scalars 3"]
    scalars: Float[Array, "*visits scalars+1"]
    """The scalars summed over all neighbours, then the anisotropy. Only the short chains need them for each visit."""
    order: Int[Array, "*visits"]
    """The expansion order at the measurement."""
    counts: Float[Array, "*visits 5"]
    """The window's vertices after the update, its kinetic energy, its empty slots, and the two martingales."""
    drift: Float[Array, "*visits"]
    overflow: Bool[Array, "*visits"]


def summarise(params: Params, schedule: Schedule, total: Measurement, log: Visit, order: Index) -> Info:
    """The `Info` of a sweep, from the mean `total` of its measurements and a `log` with a row for each visit."""
    names, values = scalar_names(params), scalars(params, total)
    hidden = [*_CONSERVED * params.ground_state, *["interacting_double_occupancy"] * params.layout.uniform]

    def by_name(rows: Iterable[Array]) -> dict[str, Array]:
        return {name: x for name, x in zip(names, rows, strict=True) if name not in hidden}

    samples = keyed(by_name(values) | by_displacement(params, total, values[0])) | total.extras
    controls = _controls(params, schedule, dict(zip(names, values, strict=True)), total.anisotropy, log)
    if params.layout.short_chains:
        *short, anisotropy = dot(schedule.short_chains, log.scalars).T
        theirs = _own_controls(params, dict(zip(names, short, strict=True)), anisotropy, schedule.short_chains.sum(1))
        samples |= as_short_chains(keyed(by_name(short)) | keyed(theirs, Kind.CONTROL))
    orders = jnp.where(schedule.measured > 0, log.order, order)[:, None] + jnp.arange(-1, 2)[None]
    return Info(
        samples=samples | keyed(controls, Kind.CONTROL),
        order=order,
        term_orders=jnp.maximum(orders, 0).ravel(),
        terms=by_name((schedule.measured[:, None, None] * log.terms).swapaxes(0, 1).reshape(len(names), -1)),
        drift=jnp.where(jnp.isfinite(values.sum() + log.drift.sum()), log.drift.max(), jnp.nan),
        overflow=log.overflow.any(),
    )


def _controls(
    params: Params, schedule: Schedule, values: dict[str, Array], anisotropy: Scalar, log: Visit
) -> dict[str, Array]:
    """The control variates: differences between two estimates of one quantity, and random numbers less their means.

    The potential energy has a second estimate in the density of vertices, δ − |U| (⟨n↑n↓⟩ − ¼) at |U|, which is
    equation (5) of docs/reference/theory.md. `readout.py` lists the control variates in their order of usefulness.
    """
    weight, (vertices, kinetic, proposals, *martingales) = values["weight"], log.counts.T
    potential, kinetic = params.shift - vertices / (params.n_sites * params.width), kinetic / params.n_sites
    interaction = -params.interaction if params.layout.attractive else params.interaction
    series = jnp.stack([potential, kinetic, proposals - params.proposal_mean, *martingales])
    central = jnp.sum(schedule.central[None] * series, axis=1)
    controls = _own_controls(params, values, anisotropy, jnp.ones_like(weight)) | {
        "potential": central[0] - interaction * (values["interacting_double_occupancy"] - weight / 4),
        "kinetic": central[1] - values["kinetic_up"] - values["kinetic_down"],
        "martingale": central[3],
        "determinant": central[4],
        "proposals": central[2],
    }
    if params.ground_state:
        # H commutes with the projector, so the energy is the same at all times.
        controls["energy"] = jnp.sum((schedule.overall - schedule.central) * (potential + kinetic))
    return controls


def _own_controls(params: Params, values: dict[str, Array], anisotropy: Array, share: Array) -> dict[str, Array]:
    """The control variates that need nothing but the measurements, whose shares of the sweep sum to `share`."""
    controls = {"anisotropy": anisotropy, "weight": values["weight"] - share}
    if params.ground_state:
        controls["spin"] = values[_CONSERVED[params.layout.attractive]] / (params.width * params.windows)
    return controls
