"""Warming up and measuring a fixed number of sweeps in one JAX function, with the driver's own sweep."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc.runs.chains import loop
from jaxqmc.sampling.family import Family
from jaxqmc.sampling.samples import Sample
from jaxqmc.statistics.accumulator import ORDER_SAMPLE
from jaxqmc.statistics.blocks import FEWEST_BLOCKS, Blocks
from jaxqmc.support.arrays import Integers

_MOST_BLOCKS = 128
"""This many blocks afford every control variate, and leave an error bar uncertain by 6%."""
_SHORTEST_BLOCK = 8
"""A run with enough sweeps has at least so many in each block. A few autocorrelation times are usually less."""
_MOST_POINTS = 256
"""The history of a chain's scalars is kept as at most so many means over equal stretches."""
_STRETCHES = 4
"""The warm-up has so many equal stretches. The sampler may adjust its parameters after each but the last."""


@dataclass(frozen=True)
class Plan:
    """How much to sample. All of it is fixed at compilation."""

    sweeps: int
    chains: int
    warmup: int

    @property
    def step(self) -> int:
        """The sweeps in one point of the history."""
        return math.ceil(self.sweeps / _MOST_POINTS)

    @property
    def edges(self) -> Integers:
        """The measured sweeps at which each chain is cut into blocks."""
        blocks = np.clip(self.sweeps * self.chains // _SHORTEST_BLOCK, FEWEST_BLOCKS, _MOST_BLOCKS)
        pieces = min(math.ceil(blocks / self.chains), self.sweeps)
        return np.arange(pieces + 1) * self.sweeps // pieces

    @property
    def groups(self) -> Integers:
        """For each chain, its group. Of very many chains, a block holds several whole ones."""
        return np.arange(self.chains) * min(self.chains, _MOST_BLOCKS) // self.chains

    def halves(self, blocks: Blocks[Sample]) -> tuple[dict[Sample, Array], float]:
        """The means over each half of each group, or over all of it if it is one block, and the sweeps in each."""
        pieces = len(self.edges) - 1
        parts = np.array_split(np.arange(pieces), min(2, pieces))
        by_piece = {key: x.reshape(pieces, -1, *x.shape[1:]) for key, x in blocks.means.items()}
        means = {key: jnp.concatenate([x[part].mean(axis=0) for part in parts]) for key, x in by_piece.items()}
        return means, self.sweeps / len(parts)


class Sampled(NamedTuple):
    """What the measured sweeps have given."""

    blocks: Blocks[Sample]
    history: dict[Sample, Array]
    """The means of each scalar sample over `Plan.step` sweeps, with the shape (points, chains)."""
    overflow: Array
    drift: Array
    """Whether the rounding errors of a sweep were too large, or a sample was not finite."""


class _Walk(NamedTuple):
    state: Any
    history: Array
    overflow: Array
    drift: Array


def sample(family: Family, plan: Plan, params: Any, streams: Array) -> Sampled:
    """Run the chains with these random `streams`.

    One loop fills the state's cached fields, warms up and measures, so that the sweep is compiled once. Its counter
    does not depend on the parameters, so under `vmap` all points make the same kind of sweep at the same time.
    """
    method, sweep = family.method, loop.sweep_of(family.method, loop.Layout(_batch(family, plan)))
    state = loop.started(method, plan.chains, params)
    like = jax.eval_shape(sweep, params, streams, np.uint32(0), state)[1].samples
    shapes = {ORDER_SAMPLE: ()} | {key: x.shape[1:] for key, x in sorted(like.items(), key=lambda pair: pair[1].ndim)}
    scalars, points = [key for key, shape in shapes.items() if not shape], plan.sweeps // plan.step
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])

    def one_sweep(params: Any, number: Array, walk: _Walk, sums: Array) -> tuple[_Walk, Array]:
        measured = number >= plan.warmup
        now = _chosen(number < 0, method.rebuilding(params), _chosen(measured, params, method.warming(params)))
        state, info = sweep(now, streams, jnp.maximum(number, 0).astype(jnp.uint32), walk.state)
        samples = info.samples | {ORDER_SAMPLE: info.order}
        flat = jnp.concatenate([samples[key].reshape(plan.chains, -1).astype(float) for key in shapes], axis=1)
        point = jnp.where(measured, (number - plan.warmup) // plan.step, points)
        accurate = (info.drift <= method.tolerance(family.settings)).all() & jnp.isfinite(flat).all()
        return _Walk(
            state,
            walk.history.at[point].add(flat[:, : len(scalars)], mode="drop"),
            walk.overflow | measured & info.overflow.any(),
            walk.drift | measured & ~accurate,
        ), sums + flat

    def stretch(carry: tuple[Any, _Walk], span: tuple[Array, Array]) -> tuple[tuple[Any, _Walk], Array]:
        (params, walk), (start, stop) = carry, span
        empty = jnp.zeros((plan.chains, ends[-1]))
        walk, sums = lax.fori_loop(start, stop, lambda number, x: one_sweep(params, number, *x), (walk, empty))
        means = dict(zip(scalars, sums.mean(axis=0)[: len(scalars)] / jnp.maximum(stop - start, 1), strict=True))
        tunes = (start >= 0) & (start < stop) & (stop < plan.warmup)
        params = _chosen(tunes, method.adjusted(params, family.fixed, means, means[ORDER_SAMPLE]), params)
        return (params, walk), jax.ops.segment_sum(sums, plan.groups, plan.groups[-1] + 1, indices_are_sorted=True)

    warming = np.arange(_STRETCHES) * plan.warmup // _STRETCHES
    edges = np.r_[-bool(method.cached), warming, plan.warmup + plan.edges].astype(np.int32)
    walk = _Walk(state, jnp.zeros((points, plan.chains, len(scalars))), jnp.bool_(False), jnp.bool_(False))
    (_, walk), sums = lax.scan(stretch, (params, walk), (edges[:-1], edges[1:]))
    counts = np.outer(np.diff(plan.edges), np.bincount(plan.groups)).ravel().astype(float)
    columns = jnp.split(sums[1 + _STRETCHES :].reshape(len(counts), -1) / counts[:, None], ends[:-1], axis=1)
    means = {key: x.reshape(len(counts), *shape) for (key, shape), x in zip(shapes.items(), columns, strict=True)}
    history = dict(zip(scalars, jnp.moveaxis(walk.history, 2, 0) / plan.step, strict=True))
    return Sampled(Blocks(means, counts, np.zeros(len(counts), int)), history, walk.overflow, walk.drift)


def _batch(family: Family, plan: Plan) -> int:
    """How many chains to vmap."""
    if jax.default_backend() != "cpu":
        return plan.chains
    return loop.layout_for(plan.chains, family.method.batch(family.reference), []).batch


def _chosen(condition: Array, first: Any, second: Any) -> Any:
    """The pytree `first` if the condition holds, and otherwise `second`. What they share is passed on as it is."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), first, second)
