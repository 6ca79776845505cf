"""Workers whose samplers only sleep, so that one core can hold as many as a large node.

Everything else is real: the jobs, the pipes, the driver, its analysis and its checkpoints.
"""

import copy
import dataclasses
import multiprocessing
import os
import time
from contextlib import nullcontext
from multiprocessing.connection import Pipe
from types import SimpleNamespace
from unittest import mock

import numpy as np

from jaxqmc.record import Group, Run, streams
from jaxqmc.runs.workers import pool, worker

_SWEEP_SECONDS = 0.25


class Walker:
    """Its group's `cpu_seconds` are those in which it was kept from sampling."""

    def __init__(self, method: object, problem: object, functions: object, group: Group, chains: int) -> None:
        self.group, self.ended = group, 0.0

    def check_targets(self, readout: object, names: list[str]) -> None:
        """Any will do."""

    def advance(self, count: int) -> tuple[int, float]:
        start = time.monotonic()
        self.group.cpu_seconds += start - self.ended if self.ended else 0
        time.sleep(_SWEEP_SECONDS)
        self.ended = time.monotonic()
        return 1, self.ended - start

    def snapshot(self) -> Group:
        return copy.deepcopy(self.group)


class Forked(pool.Worker):
    """Forks share the parent's imports, and with them most of its memory."""

    def __init__(self, threads: int = 1) -> None:
        self.connection, theirs = Pipe()
        with theirs:
            child = multiprocessing.get_context("fork").Process(target=_serve, args=(theirs.fileno(), os.getpid()))
            child.start()
        self.process = SimpleNamespace(kill=child.kill, wait=child.join, poll=lambda: child.exitcode)


def _serve(descriptor: int, parent: int) -> None:
    chains = SimpleNamespace(context=SimpleNamespace(sampling=lambda dtype: nullcontext()))
    modules = {"jaxqmc.runs.chains": chains, "jaxqmc.runs.chains.walker": SimpleNamespace(Walker=Walker)}
    with mock.patch.dict("sys.modules", modules), mock.patch("jaxqmc.methods.named"):
        worker.serve(descriptor, parent)


def widened(run: Run, workers: int) -> Run:
    """A run with a copy of the first group's bins and state for each worker."""
    first = run.groups[0]
    keys = np.split(streams(run.problem, run.method, 0, workers * first.chains), workers)
    accumulator = copy.deepcopy(first.accumulator)
    accumulator.trace_length = accumulator.sized(0, workers * first.chains).trace_length
    for traces in (accumulator.trace, accumulator.random_projections):
        traces |= {key: x[-accumulator.trace_length :] for key, x in traces.items()}
    groups = [
        dataclasses.replace(first, streams=own, accumulator=accumulator, seconds=0.0, cpu_seconds=0.0) for own in keys
    ]
    return dataclasses.replace(run, groups=groups)
