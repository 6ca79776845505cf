"""The one compiled loop, which both warms up and measures."""

import math
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxqmc.sampling import compiling
from jaxqmc.sampling.contract import Method
from jaxqmc.sampling.samples import Info
from jaxqmc.support.arrays import Integers, largest_divisor

_RECORD_BYTES = 8 * 2**20
"""The loop returns to the host once its measurements fill so much memory on the device."""
_MOST_RECORDS = 256
"""It also returns after so many sweeps, by when the cost of returning is negligible."""


class Layout(NamedTuple):
    """Chains are shared out over `devices`, and each device takes its own in turn, `batch` at a time."""

    batch: int
    devices: tuple[Any, ...] = ()


class Call(NamedTuple):
    """The arguments of `sweeps`, after the method and the layout."""

    params: Any
    streams: Any
    first: Any
    sweeps: Any
    limit: Any
    state: Any


class Outcome(NamedTuple):
    """What the loop returns."""

    state: Any
    """The state after the last sweep, even if that was invalid."""
    kept: dict[str, Array]
    """The `configuration` after the last valid sweep."""
    records: Info
    """The leading axes are (rows, chains). The first `done` rows are valid, and the next is any invalid sweep."""
    done: Array
    invalid: Array


def configuration(method: Method[Any], state: Any) -> dict[str, Any]:
    """The fields of a state that a checkpoint holds."""
    return {name: x for name, x in state._asdict().items() if name not in method.cached and x is not None}


def layout_for(chains: int, batch: int, devices: list[Any]) -> Layout:
    """Use as few of `devices` as give none more than its fair share, and a batch up to `batch` that divides that."""
    each = math.ceil(chains / max(1, len(devices)))
    used = math.ceil(chains / each)
    return Layout(largest_divisor(each, batch), tuple(devices[:used]) if used > 1 else ())


def lanes(chains: int, layout: Layout) -> Integers:
    """For each place on the devices, its chain. The last is repeated until every device has equally many."""
    return np.minimum(np.arange(chains + -chains % max(1, len(layout.devices))), chains - 1)


def sharding_of(layout: Layout) -> NamedSharding | None:
    """Where arrays with a leading axis of chains belong."""
    return NamedSharding(Mesh(layout.devices, ("chains",)), PartitionSpec("chains")) if layout.devices else None


@lru_cache(maxsize=16)
def sweep_of(method: Method[Any], layout: Layout) -> Any:
    """One sweep of all chains: (params, streams, sweep number, state) -> (state, info)."""

    def chain(params: Any, number: Array, inputs: tuple[Array, Any]) -> tuple[Any, Info]:
        stream, state = inputs
        key = jax.random.fold_in(jax.random.wrap_key_data(stream, impl="threefry2x32"), number)
        return method.step(params, key, state)

    def sweep(params: Any, streams: Array, number: Array, state: Any) -> tuple[Any, Info]:
        params = method.at_sweep(params, number.astype(jnp.int32))
        step, inputs = partial(chain, params, number), (streams, state)
        if len(streams) == 1:
            return jax.tree.map(lambda x: jnp.asarray(x)[None], step(jax.tree.map(lambda x: x[0], inputs)))
        if len(streams) == layout.batch:
            return jax.vmap(step)(inputs)
        return jax.lax.map(step, inputs, batch_size=layout.batch if layout.batch > 1 else None)

    sharding = sharding_of(layout)
    if sharding is None:
        return jax.jit(sweep)
    mesh, whole, split = sharding.mesh, PartitionSpec(), sharding.spec
    specs = (whole, split, whole, split)
    return jax.jit(jax.shard_map(sweep, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False))


def sweeps(
    method: Method[Any],
    layout: Layout,
    params: Any,
    streams: Array,
    first: Array,
    count: Array,
    limit: Array,
    state: Any,
) -> Outcome:
    """Run up to `count` sweeps, numbered from `first`. Stop early at an invalid one, or when the records are full."""
    sweep = sweep_of(method, layout)
    _, info = jax.eval_shape(sweep, params, streams, first, state)
    size = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(info))
    rows = max(1, min(_MOST_RECORDS, _RECORD_BYTES // size))

    def proceed(carry: Outcome) -> Array:
        return (carry.done < jnp.minimum(count, rows)) & ~carry.invalid

    def advance(carry: Outcome) -> Outcome:
        new, info = sweep(params, streams, first + carry.done, carry.state)
        finite = reduce(jnp.logical_and, (jnp.isfinite(x).all() for x in jax.tree.leaves(info)))
        invalid = info.overflow.any() | (info.drift > limit).any() | ~finite
        return Outcome(
            new,
            jax.tree.map(partial(jnp.where, invalid), carry.kept, configuration(method, new)),
            jax.tree.map(lambda records, x: records.at[carry.done].set(x), carry.records, info),
            jnp.where(invalid, carry.done, carry.done + 1),
            invalid,
        )

    records = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), info)
    start = Outcome(state, configuration(method, state), records, jnp.uint32(0), jnp.bool_(False))
    return jax.lax.while_loop(proceed, advance, start)


def compiled(method: Method[Any], layout: Layout, quick: bool) -> Any:
    return compiling.jit(partial(sweeps, method, layout), quick, donate_argnames="state")


def started(method: Method[Any], chains: int, params: Any) -> Any:
    """The starting state of all chains."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (chains, *jnp.shape(x))), method.init(params))


def initial(method: Method[Any], layout: Layout, chains: int) -> Any:
    """`started` as a compiled function of the parameters, which puts the chains on their devices."""

    def start(params: Any) -> Any:
        return started(method, chains, params)

    return compiling.jit(start, quick=True, out_shardings=sharding_of(layout))
