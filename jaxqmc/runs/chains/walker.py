"""A group of chains on the device: warming up, measuring, and repeating void sweeps."""

import copy
import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np

from jaxqmc.models.hubbard import Problem
from jaxqmc.observables.readout import Readout
from jaxqmc.results.record import Group
from jaxqmc.runs import resources
from jaxqmc.runs.chains import loop, warmup
from jaxqmc.sampling.contract import Functions, Info, Method, Settings
from jaxqmc.statistics.tally import ORDER, Tally
from jaxqmc.support.errors import InputError, one_of

_MOST_REPEATS = 30
_MOST_BAD_SAMPLES = 3
_FOREIGN_STATE = (
    "the chains in this file were saved by a version of jaxqmc with another sampler state: "
    "it can be reported and merged, but not resumed"
)


class Walker:
    """Advances `group` in place. Use it inside `context.sampling`."""

    def __init__(self, method: Method, problem: Problem, functions: Functions, group: Group, run_chains: int) -> None:
        self.method, self.problem, self.functions, self.group = method, problem, functions, group
        devices = resources.accelerators()
        self.layout = loop.layout_for(group.chains, resources.batch(method, problem, group.chains), devices)
        self._repeats = 0
        self._compiled = False
        try:
            self.params = method.prepare(problem, group.settings, functions)
        except KeyError as error:
            if not group.state:
                raise
            raise InputError(_FOREIGN_STATE) from error
        self.state = self._restored() if group.state else self._fresh()
        sweep = loop.sweep_of(method, self.layout)
        samples = jax.eval_shape(sweep, self.params, group.streams, np.uint32(0), self.state)[1].samples
        self._shapes = {name: (x.shape[1:], np.result_type(x.dtype, float)) for name, x in samples.items()}
        size = sum(math.prod(shape) * dtype.itemsize for shape, dtype in self._shapes.values())
        if group.tally is None:
            self._empty = Tally.sized(size, run_chains)
            resources.require(resources.tally_bytes(size, run_chains), "the bins of the array observables")
        elif {name: x.shape[2:] for name, x in group.tally.bins.sums.items() if name != ORDER} != {
            name: shape for name, (shape, _) in self._shapes.items()
        }:
            raise InputError(
                "the run cannot be resumed: its bins hold other samples than would be measured now, "
                "because the functions or the version of jaxqmc differ"
            )

    def check_targets(self, readout: Readout, names: list[str]) -> None:
        """Refuse a target error on something that will not be measured."""
        generator = np.random.default_rng(0)
        means = {n: (1 + generator.random((1, *shape))).astype(t) for n, (shape, t) in self._shapes.items()}
        with np.errstate(all="ignore"):
            known = [*readout.observables(self.problem, means), ORDER]
        for name in names:
            if reason := readout.withheld(self.problem).get(name):
                raise InputError(f"{name} is withheld, so it can have no target error: {reason}")
            one_of("observable", name, known)

    def advance(self, count: int) -> tuple[int, float]:
        """Try up to `count` sweeps. Returns how many were sound and the seconds taken, without compiling."""
        group, measuring = self.group, self.group.warmup.done
        if not self._compiled:
            jax.block_until_ready(self._sweeps(0))
            self._compiled = True
        start, cpu_start = time.perf_counter(), time.process_time()
        outcome = self._sweeps(count if measuring else min(count, warmup.remaining(group.warmup)))
        self.state, done = outcome.state, int(outcome.done)
        records = jax.tree.map(np.asarray, outcome.records)
        if done:
            self._repeats = 0
            self._keep(jax.tree.map(lambda x: x[:done], records))
        seconds = time.perf_counter() - start
        if measuring:
            group.cpu_seconds += time.process_time() - cpu_start
        if outcome.void:
            self._repair(jax.tree.map(lambda x: x[done], records))
        elif not measuring and not warmup.remaining(group.warmup):
            warmup.conclude(group.warmup, self.problem.model.lattice.n_sites, self._retune)
        return done, seconds

    def snapshot(self) -> Group:
        """A copy of the group, from which it continues exactly as it would have."""
        state = {name: np.asarray(x) for name, x in _by_name(self.state).items()}
        return dataclasses.replace(copy.deepcopy(dataclasses.replace(self.group, state={})), state=state)

    def _sweeps(self, count: int) -> loop.Outcome:
        group = self.group
        first = np.uint32(group.warmup.sweeps + group.sweeps)
        limit = np.float32(self.method.tolerance(group.settings))
        run = loop.compiled(self.method, self.layout, self.method.batch(self.problem) > 1)
        return run(self.params, group.streams, first, np.uint32(count), limit, self.state)

    def _keep(self, info: Any) -> None:
        group = self.group
        if not group.warmup.done:
            warmup.record(group.warmup, info)
            return
        group.tally = group.tally or self._empty
        group.tally.add(info.samples, info.order, info.term_orders, info.terms)
        group.drift = max(group.drift, float(info.drift.max()))

    def _repair(self, info: Any) -> None:
        group = self.group
        kind = "non_finite"
        if info.overflow.any():
            kind = "overflow"
        elif np.isfinite(info.drift).all():
            bad = [name for name, x in (info.terms | info.samples).items() if not np.isfinite(x).all()]
            if not bad or (info.drift > self.method.tolerance(group.settings)).any():
                kind = "drift"
            elif self._repeats >= _MOST_BAD_SAMPLES:
                raise InputError(f"the measurement of {', '.join(bad)} keeps giving NaN or infinity")
        self._repeats += 1
        if self._repeats > _MOST_REPEATS:
            raise InputError(f"a sweep is still void ({kind}) after {_MOST_REPEATS} changes of the settings")
        if group.warmup.done:
            group.repeats[kind] += 1
        else:
            group.warmup_repeats += 1
            group.warmup.history = {}
        self._adopt(self.method.repair(self.problem, dict(group.settings), kind == "overflow"))

    def _retune(self, history: Info) -> bool:
        settings = self.method.tune(self.problem, dict(self.group.settings), self.group.options, history)
        changed = settings != self.group.settings
        if changed:
            self._adopt(settings)
        return changed

    def _adopt(self, settings: Settings) -> None:
        if not self.layout.devices:
            old, new = (self.method.memory(self.problem, s) for s in (self.group.settings, settings))
            resources.require((new - old) * self.group.chains, "the larger settings that the chains need")
        params = self.method.prepare(self.problem, settings, self.functions)
        state = jax.tree.map(np.asarray, self.state)
        chains = [jax.tree.map(lambda x, c=c: x[c], state) for c in range(self.group.chains)]
        self.state = self._stacked([self.method.adapt(chain, self.params, params) for chain in chains])
        self.params, self.group.settings, self._compiled = params, settings, False

    def _stacked(self, chains: list[Any]) -> Any:
        return self._placed(jax.tree.map(lambda *leaves: np.stack([np.asarray(x) for x in leaves]), *chains))

    def _placed(self, state: Any) -> Any:
        return jax.device_put(state, loop.sharding_of(self.layout))

    def _fresh(self) -> Any:
        return self._stacked([loop.initial(self.method)(self.params)] * self.group.chains)

    def _restored(self) -> Any:
        template = jax.eval_shape(loop.initial(self.method), self.params)
        expected = {n: ((self.group.chains, *x.shape), x.dtype) for n, x in _by_name(template).items()}
        stored, self.group.state = self.group.state, {}
        if expected != {name: (x.shape, x.dtype) for name, x in stored.items()}:
            raise InputError(_FOREIGN_STATE)
        return self._placed(jax.tree.unflatten(jax.tree.structure(template), [stored[n] for n in expected]))


def _by_name(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
