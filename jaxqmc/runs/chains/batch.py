"""Advancing the chains of several problems in one compiled loop, which keeps an accelerator busy."""

import math
import time
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc.runs.chains import loop
from jaxqmc.runs.chains.walker import Walker
from jaxqmc.sampling import compiling
from jaxqmc.sampling.contract import Method


class Batch:
    """Walkers of one method. Those whose arrays have equal shapes share a call of the loop, under `vmap`.

    Each keeps its own settings and its own count of sweeps, and an invalid sweep stops only the walker that made it.
    """

    def __init__(self) -> None:
        self._compiled: set[Hashable] = set()

    def advance(self, walkers: Sequence[Walker], counts: Sequence[int]) -> tuple[list[int], float]:
        """Try up to so many sweeps of each. Returns how many were valid and the seconds taken, without compiling."""
        alike: dict[Hashable, list[int]] = {}
        for index, walker in enumerate(walkers):
            leaves, tree = jax.tree.flatten(walker.call(0))
            alike.setdefault((walker.layout, tree, *map(np.shape, leaves)), []).append(index)
        done, seconds = [0] * len(walkers), 0.0
        for shapes, indices in alike.items():
            members = [walkers[index] for index in indices]
            if (shapes, _padded(len(members))) not in self._compiled or not all(x.ready for x in members):
                self._compiled.add((shapes, _padded(len(members))))
                for walker, outcome in zip(members, _run(members, [x.filling() for x in members]), strict=True):
                    walker.fill(outcome)
            start, cpu_start = time.perf_counter(), time.process_time()
            outcomes = _run(members, [walkers[index].call(counts[index]) for index in indices])
            cpu_seconds = (time.process_time() - cpu_start) / len(members)
            for index, outcome in zip(indices, outcomes, strict=True):
                done[index] = walkers[index].keep(outcome)
            seconds += time.perf_counter() - start
            for walker, outcome in zip(members, outcomes, strict=True):
                walker.conclude(outcome, cpu_seconds)
        return done, seconds


def _padded(size: int) -> int:
    """A batch is filled up to a power of two with idle copies, since each size is a compilation."""
    return 2 ** math.ceil(math.log2(size))


def _run(walkers: Sequence[Walker], calls: list[loop.Call]) -> list[loop.Outcome]:
    first, idle = walkers[0], [calls[0]._replace(sweeps=np.uint32(0))] * (_padded(len(calls)) - len(calls))
    outcomes = _compiled(first.method, first.layout, first.quick)(calls + idle)
    return list(jax.block_until_ready(outcomes)[: len(calls)])


@lru_cache(maxsize=16)
def _compiled(method: Method[Any], layout: loop.Layout, quick: bool) -> Any:
    def run(calls: list[loop.Call]) -> list[loop.Outcome]:
        stacked = jax.tree.map(lambda *each: jnp.stack(each), *calls)
        leaves, tree = jax.tree.flatten(jax.vmap(lambda call: loop.sweeps(method, layout, *call))(stacked))
        return [jax.tree.unflatten(tree, row) for row in zip(*map(jnp.unstack, leaves), strict=True)]

    return compiling.jit(run, quick)
