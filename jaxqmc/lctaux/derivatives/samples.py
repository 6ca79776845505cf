"""What a sweep adds for the derivatives: a pass over its last configuration, in the model and its variants."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxqmc.derivatives.slopes import MEASURING_POINTS
from jaxqmc.lctaux.derivatives.differences import MeasuringPoint, Product, differences, shapes, varied
from jaxqmc.lctaux.derivatives.types import Variant
from jaxqmc.lctaux.linalg import dot
from jaxqmc.lctaux.propagation import extend_with_weight
from jaxqmc.lctaux.proposals import in_order, propose
from jaxqmc.lctaux.types import Index, Params, Schedule, Slots, State
from jaxqmc.sampling.samples import Info, Kind, Sample

_STREAM = 2
"""This is folded into the sweep's key, so that the chain is the same with derivatives and without."""


class _Walk(NamedTuple):
    product: Product
    ahead: Product
    """For each point, the product from the end down to it."""
    sums: Float[Array, "axes rows names"]
    overflow: Bool[Array, ""]


def with_derivatives(params: Params, schedule: Schedule, key: Array, state: State, info: Info) -> Info:
    """Add the samples, if they are wanted. The steps go forward or back at random, which cancels their leading bias."""
    if (variations := params.variations) is None:
        return info
    route, dtype = variations.route, params.width.dtype
    side_key, key = jax.random.split(jax.random.fold_in(key, _STREAM))
    variants = Variant(*(x[jax.random.bernoulli(side_key).astype(jnp.int32)] for x in variations.variants))
    uniform = jax.random.uniform(key, (len(route.spans), MEASURING_POINTS, 3 * params.capacity + 1), dtype)
    start, occupied = Product(variants.boundary, jnp.zeros_like(variants.step)), (state.field > 0).astype(dtype)
    counts = jax.vmap(lambda x: jnp.zeros(params.n_sites, dtype).at[state.site].add(occupied * x[:, None]))(route.spans)
    central = route.central / (params.n_sites * params.width)
    densities, times = dot(central, occupied.sum(1)), params.width * route.spans.sum(1)

    def visit(index: Index, walk: _Walk) -> _Walk:
        window, upward, point, axis = route.window[index], route.upward[index], route.point[index], route.axis[index]
        behind = jax.tree.map(partial(jnp.where, route.fresh[index]), start, walk.product)
        vertices = Slots(state.site[window], state.time[window], state.field[window])

        def add() -> tuple[Array, Array]:
            proposal = propose(params, uniform[axis, point], vertices, schedule.live)
            ahead = Product(*(x[point] for x in walk.ahead))
            here = MeasuringPoint(
                proposal, behind, ahead, times[axis], counts[axis], densities[axis], central[axis, window]
            )
            rows = route.shares[axis] * differences(params, variants, variations.beside, here)
            return walk.sums.at[axis].add(rows), walk.overflow | (proposal.used >= params.capacity)

        sums, overflow = lax.cond(upward & (point < MEASURING_POINTS), add, lambda: (walk.sums, walk.overflow))
        oriented = vertices._replace(time=jnp.where(upward, vertices.time, params.width - vertices.time))
        product = jax.vmap(partial(_extend, params, in_order(oriented, oriented.field > 0)))(variants, behind)
        ahead = jax.tree.map(
            lambda held, x: held.at[jnp.where(upward, MEASURING_POINTS, point)].set(x), walk.ahead, product
        )
        return _Walk(product, ahead, sums, overflow)

    ahead = Product(*(jnp.zeros((MEASURING_POINTS + 1, *x.shape), dtype) for x in start))
    ends = np.cumsum([math.prod(shape) for shape in shapes(params).values()])
    sums = jnp.zeros((len(route.spans), len(variants.step) + 1, ends[-1]), dtype)
    # The short chains are measured only after the sweeps that have moved them.
    length = schedule.live * route.lengths[(schedule.short_chains.sum() > 0).astype(jnp.int32)]
    walk = lax.fori_loop(jnp.int32(0), length, visit, _Walk(start, ahead, sums, jnp.bool_(False)))
    samples: dict[Sample, Array] = {}
    for (name, shape), part in zip(shapes(params).items(), jnp.split(walk.sums, ends[:-1], 2), strict=True):
        own, *short = part.reshape(*part.shape[:2], *shape)
        samples |= {Sample(name, Kind.SLOPE, row): x for row, x in enumerate(own)}
        samples |= {Sample(name, Kind.SLOPE, short_chains=True): jnp.stack(short)} if short else {}
    return info._replace(samples=info.samples | samples, overflow=info.overflow | walk.overflow)


def _extend(params: Params, vertices: Slots, variant: Variant, product: Product) -> Product:
    scattering, log_weight = extend_with_weight(varied(params, variant), product.scattering, vertices)
    return Product(scattering, product.log_weight + log_weight)
