"""What a sweep reports: its measurements, and the controls that the statistics regress out of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqmc.lctaux import wick
from jaxqmc.lctaux.measurement import SCALARS, Measurement
from jaxqmc.lctaux.types import Params
from jaxqmc.observables.catalogue import CORRELATIONS
from jaxqmc.observables.lctaux import CONTRASTED
from jaxqmc.sampling.contract import Info


class Visit(NamedTuple):
    """What a visit to a window records."""

    terms: Array
    order: Array
    """The expansion order at the measurement."""
    vertices: Array
    """The window's, after the update."""
    proposals: Array
    surprise: Array
    kinetic: Array
    drift: Array
    overflow: Array


def summarise(params: Params, total: Measurement, log: Visit, order: Array) -> Info:
    """`total` is the sweep's mean measurement, and `log` has a row for each visit."""
    schedule, geometry = params.schedule, params.geometry
    samples = dict(zip((*SCALARS, "control_1_anisotropy"), total.scalars, strict=True)) | total.extras
    matrices = wick.by_pair(params, total.spins, total.hops, samples["weight"]).reshape(len(CORRELATIONS), -1)
    grouped = jnp.pad(matrices, ((0, 0), (0, 1)))[:, geometry.members].sum(-1)
    means = grouped.reshape(-1, *geometry.counts.shape) / geometry.counts[None]
    samples |= dict(zip(CORRELATIONS, means, strict=True)) | _controls(params, samples, log)
    if params.ground_state:
        for name in ("weight", *CONTRASTED):
            samples[f"contrast_{name}"] = jnp.sum(schedule.contrast[:, None] * log.terms[:, SCALARS.index(name)])
    orders = jnp.where(schedule.measured > 0, log.order, order)[:, None] + jnp.arange(-1, 2)[None]
    terms = (schedule.measured[:, None, None] * log.terms).swapaxes(0, 1).reshape(len(SCALARS), -1)
    return Info(
        samples=samples,
        order=order,
        term_orders=jnp.maximum(orders, 0).ravel(),
        terms=dict(zip(SCALARS, terms, strict=True)),
        drift=jnp.where(jnp.isfinite(total.scalars.sum() + log.drift.sum()), log.drift.max(), jnp.nan),
        overflow=log.overflow.any(),
    )


def _controls(params: Params, samples: dict[str, Array], log: Visit) -> dict[str, Array]:
    """Differences between two estimates of one quantity, and random numbers less their known means.

    They are numbered by usefulness, since a short run regresses out only the first few.
    """
    schedule, n_sites, weight = params.schedule, params.modes.shape[1], samples["weight"]
    # The density of vertices is δ − U (⟨n↑n↓⟩ − ¼).
    potential, kinetic = params.shift - log.vertices / (n_sites * params.width), log.kinetic / n_sites
    interaction = -params.interaction if params.attractive else params.interaction
    series = jnp.stack([potential, kinetic, log.proposals - params.proposal_mean, log.surprise])
    central = jnp.sum(schedule.central[None] * series, axis=1)
    controls = {
        "control_3_weight": weight - 1,
        "control_2_potential": central[0] - interaction * (samples["double_occupancy"] - weight / 4),
        "control_4_kinetic": central[1] - samples["kinetic_up"] - samples["kinetic_down"],
        "control_7_proposals": central[2],
        "control_6_decisions": central[3],
    }
    if params.ground_state:
        # H commutes with the projector, so the energy is the same at all times.
        controls["control_5_energy"] = jnp.sum((schedule.overall - schedule.central) * (potential + kinetic))
    return controls
