"""A group of chains on the device: warming up, measuring, and repeating invalid sweeps."""

import copy
import dataclasses
import math
import time
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxqmc.derivatives import slopes
from jaxqmc.models.problem import Problem
from jaxqmc.observables import doping
from jaxqmc.record import Group
from jaxqmc.runs import resources
from jaxqmc.runs.chains import loop, programs, warmup
from jaxqmc.sampling.contract import Functions, Method
from jaxqmc.sampling.readout import Readout
from jaxqmc.sampling.samples import Info, Sample
from jaxqmc.sampling.settings import Settings
from jaxqmc.statistics.accumulator import ORDER, ORDER_SAMPLE, Accumulator
from jaxqmc.support.arrays import Arrays
from jaxqmc.support.errors import InputError, one_of

_MOST_REPEATS = 30
"""A run gives up on a sweep that is still invalid after so many changes of the settings."""
_MOST_BAD_SAMPLES = 3
"""It gives up after so many if only a sample is not finite, since that is the fault of a user's function."""


class Walker:
    """Advances `group` in place. Use it inside `context.sampling`."""

    def __init__(
        self, method: Method[Any], problem: Problem, functions: Functions, group: Group, run_chains: int
    ) -> None:
        self.method, self.problem, self.functions, self.group = method, problem, functions, group
        devices = resources.accelerators()
        self.layout = loop.layout_for(group.chains, resources.batch(method, problem, group.chains), devices)
        self.quick = method.batch(problem) > 1
        self.state: Any = None
        self._loop: Any = None
        self.ready = False
        """Whether the cached fields of the state are filled."""
        self.held: tuple[str, ...] = ()
        """The settings that warm-up leaves alone, besides those that the user has given."""
        self._lanes = loop.lanes(group.chains, self.layout)
        self._repeats = 0
        self._unwanted: set[Sample] = set()
        self._head_start = method.has_head_start(problem)
        if self._head_start and not group.warmup.sweeps:
            group.warmup.stretch = warmup.AFTER_HEAD_START
        self.params = method.prepare(problem, group.settings, functions)
        stored, group.state = group.state, {}
        self._restore(stored)
        self._shapes = programs.remembered(self._name("samples"), self._sample_shapes, *self._call(self.params, 0))
        if group.accumulator is None:
            size = sum(math.prod(shape) * dtype.itemsize for shape, dtype in self._shapes.values())
            self._empty = Accumulator.sized(size, run_chains)
            resources.require(resources.accumulator_bytes(size, run_chains), "the bins of the array observables")
        else:
            self._align(group.accumulator)

    def _name(self, purpose: str) -> str | None:
        """The name under which a program is stored. One with the user's own code or on several devices has none."""
        kind = type(self.method)
        if self.functions or self.layout.devices or not kind.__module__.startswith("jaxqmc."):
            return None
        return repr((purpose, kind, self.layout, self.quick, len(self._lanes)))

    def _sample_shapes(self) -> dict[Sample, tuple[tuple[int, ...], np.dtype]]:
        sweep, streams = loop.sweep_of(self.method, self.layout), self.group.streams[self._lanes]
        samples = jax.eval_shape(sweep, self.params, streams, np.uint32(0), self.state)[1].samples
        return {key: (x.shape[1:], np.result_type(x.dtype, float)) for key, x in samples.items()}

    def _align(self, accumulator: Accumulator) -> None:
        """Let a resumed run go on with the samples that it began with, and no others."""
        for key, sums in accumulator.bins.sums.items():
            if key != ORDER_SAMPLE and key not in self._shapes:
                raise InputError(f"{key} is no longer measured: the run can be reported, not resumed")
            if key != ORDER_SAMPLE and sums.shape[2:] != self._shapes[key][0]:
                raise InputError(f"the run cannot be resumed: {key} had another shape, so the functions differ")
        self._unwanted = self._shapes.keys() - accumulator.bins.sums.keys()
        self._shapes = {key: x for key, x in self._shapes.items() if key not in self._unwanted}

    def check_targets(self, readout: Readout, names: list[str]) -> None:
        """Refuse a target error on something that will not be measured."""
        generator = np.random.default_rng(0)
        means = {key: (1 + generator.random((1, *shape))).astype(t) for key, (shape, t) in self._shapes.items()}
        with np.errstate(all="ignore"):
            known = [*readout.observables(self.problem, means), ORDER, *slopes.observables(self.problem, means)]
            known += [] if self.problem.asymmetry else ["sign", *doping.by_symmetry(self.problem)]
        for name in names:
            if reason := readout.withheld(self.problem).get(name):
                raise InputError(f"{name} is withheld, so it can have no target error: {reason}")
            one_of("observable", name, known)

    def advance(self, count: int) -> tuple[int, float]:
        """Try up to `count` sweeps. Returns how many were valid and the seconds taken, without compiling."""
        if not self.ready:
            build, call = partial(loop.compiled, self.method, self.layout, self.quick), self.filling()
            self._loop = programs.program(self._name("sweeps"), build, *call)
            self.fill(jax.block_until_ready(self._loop(*call)))
        start, cpu_start = time.perf_counter(), time.process_time()
        outcome = self._loop(*self.call(count))
        done, seconds = self.keep(outcome), time.perf_counter() - start
        self.conclude(outcome, time.process_time() - cpu_start)
        return done, seconds

    def filling(self) -> loop.Call:
        """The call that fills the cached fields, if they need it. The code of a sweep gives them to the last bit."""
        count = bool(self.method.cached) and not self.ready
        return self._call(self.method.rebuilding(self.params), count)

    def fill(self, outcome: loop.Outcome) -> None:
        """Take the outcome of `filling`."""
        self.state, self.ready = outcome.state, True

    def call(self, count: int) -> loop.Call:
        """The call that tries up to `count` sweeps. Its outcome goes to `keep`, and then to `conclude`."""
        if self.group.warmup.done:
            return self._call(self.params, count)
        params, count = self.method.warming(self.params), min(count, warmup.remaining(self.group.warmup))
        if self._head_start and not self.group.warmup.sweeps:
            return self._call(self.method.head_start(params), min(count, 1))
        return self._call(params, count)

    def keep(self, outcome: loop.Outcome) -> int:
        """Take the new state and the valid sweeps, and return their number."""
        self.state, self._kept, done = outcome.state, self._on_host(outcome.kept), int(outcome.done)
        if done:
            self._repeats = 0
            self._keep(self._records(outcome, slice(done)))
        return done

    def conclude(self, outcome: loop.Outcome, cpu_seconds: float) -> None:
        """Count the time, and change the settings after an invalid sweep or a stretch of warm-up."""
        group = self.group
        if group.warmup.done:
            group.cpu_seconds += cpu_seconds
        if outcome.invalid:
            self._repair(self._records(outcome, int(outcome.done)))
        elif not group.warmup.done and not warmup.remaining(group.warmup):
            warmup.conclude(group.warmup, self.problem.model.lattice.n_sites, self._head_start, self._retune)

    def snapshot(self) -> Group:
        """A copy of the group, from which it continues exactly as it would have."""
        return dataclasses.replace(copy.deepcopy(self.group), state=dict(self._kept))

    def _call(self, params: Any, count: int) -> loop.Call:
        group = self.group
        first, limit = np.uint32(group.warmup.sweeps + group.sweeps), np.float32(self.method.tolerance(group.settings))
        return loop.Call(params, group.streams[self._lanes], first, np.uint32(count), limit, self.state)

    def _records(self, outcome: loop.Outcome, rows: slice | int) -> Info:
        return jax.tree.map(lambda x: np.asarray(x)[rows, : self.group.chains], outcome.records)

    def _keep(self, info: Info) -> None:
        group = self.group
        if not group.warmup.done:
            warmup.record(group.warmup, info)
            return
        group.accumulator = group.accumulator or self._empty
        samples = {key: x for key, x in info.samples.items() if key not in self._unwanted}
        terms = {name: x for name, x in info.terms.items() if Sample(name) not in self._unwanted}
        group.accumulator.add(samples, info.order, info.term_orders, terms)
        group.drift = max(group.drift, float(info.drift.max()))

    def _repair(self, info: Info) -> None:
        """Count an invalid sweep by its cause, and adopt safer settings with which to repeat it."""
        group = self.group
        kind = "non_finite"
        if info.overflow.any():
            kind = "overflow"
        elif np.isfinite(info.drift).all():
            bad = {key.name for key, x in info.samples.items() if not np.isfinite(x).all()}
            bad |= {name for name, x in info.terms.items() if not np.isfinite(x).all()}
            if not bad or (info.drift > self.method.tolerance(group.settings)).any():
                kind = "drift"
            elif self._repeats >= _MOST_BAD_SAMPLES:
                raise InputError(f"the measurement of {', '.join(sorted(bad))} keeps giving NaN or infinity")
        self._repeats += 1
        if self._repeats > _MOST_REPEATS:
            raise InputError(f"a sweep is still invalid ({kind}) after {_MOST_REPEATS} changes of the settings")
        if group.warmup.done:
            group.repeats[kind] += 1
        else:
            group.warmup_repeats += 1
            group.warmup.history = None
        self._adopt(self.method.repair(self.problem, group.settings, kind == "overflow"))

    def _retune(self, history: Info) -> bool:
        fixed = {name: getattr(self.group.settings, name) for name in self.held} | dict(self.group.options)
        settings = self.method.tune(self.problem, self.group.settings, fixed, history)
        changed = settings != self.group.settings
        if changed:
            self._adopt(settings)
        return changed

    def _adopt(self, settings: Settings) -> None:
        """Go on from the last valid configuration with other settings."""
        old, new = (self.method.memory(self.problem, s) for s in (self.group.settings, settings))
        resources.require_for_chains((new - old) * self.group.chains, "the larger settings that the chains need")
        params = self.method.prepare(self.problem, settings, self.functions)
        chains = [{name: x[chain] for name, x in self._kept.items()} for chain in range(self.group.chains)]
        adapted = [self.method.adapt(self.problem, chain, self.group.settings, settings) for chain in chains]
        self.params, self.group.settings, self.state = params, settings, None
        self._restore({name: np.stack([chain[name] for chain in adapted]) for name in self._kept})

    def _restore(self, stored: Arrays) -> None:
        """Start from a stored configuration, or afresh if it is empty."""
        build = partial(loop.initial, self.method, self.layout, len(self._lanes))
        state = programs.program(self._name("initial"), build, self.params)(self.params)
        self._kept = self._on_host(loop.configuration(self.method, state))
        for name, like in self._kept.items() if stored else ():
            if name not in stored or (stored[name].shape, stored[name].dtype) != (like.shape, like.dtype):
                raise InputError(
                    f"the chains' {name} does not fit their settings: the run can be reported, not resumed"
                )
            self._kept[name] = stored[name]
        # Copies, since a sweep overwrites the state that it is given.
        copies = {name: x[self._lanes] for name, x in self._kept.items()}
        self.state = state._replace(**jax.device_put(copies, loop.sharding_of(self.layout)))
        self.ready = False

    def _on_host(self, configuration: dict[str, Any]) -> Arrays:
        return {name: np.array(x)[: self.group.chains] for name, x in configuration.items()}
