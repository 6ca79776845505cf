"""From what the user asked for to a run that is ready to start."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxqmc import methods
from jaxqmc.models.hubbard import Hubbard, Problem
from jaxqmc.results.record import Group, Run, Warmup, differences, identity, streams
from jaxqmc.results.result import Result, record_of
from jaxqmc.runs import resources
from jaxqmc.runs.options import Options, plain
from jaxqmc.runs.workers import pool
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.errors import InputError, one_of


@dataclass(frozen=True)
class Request:
    problem: Problem
    options: Options

    @classmethod
    def of(cls, model: Hubbard, options: Options) -> "Request":
        problem = options.problem(model)
        if options.entropy and problem.ground_state:
            raise InputError("the entropy needs a finite temperature: give beta in place of projection")
        options.budget()
        return cls(problem, options)

    def run(self) -> Run:
        """Without groups as yet. The exact method gives the entropy with no auxiliary runs."""
        options = self.options
        entropy = options.entropy and options.method != methods.EXACT
        budget = options.budget().main_share(self.problem, entropy)
        return Run(
            self.problem, options.method, [options.seed], budget, sorted(options.functions or {}), entropy=entropy
        )

    def fixed(self) -> dict[str, object]:
        """The settings that the user has chosen."""
        return self.options.own | {"dtype": self.options.dtype}

    def settings(self) -> dict[str, object]:
        """Those with which the sampler starts."""
        name = self.options.method
        for option in self.options.own:
            one_of(f"option of {name}", option, methods.sampler(name).options)
        return {key: plain(x) for key, x in methods.named(name).settings(self.problem, self.fixed()).items()}

    def plan(self) -> tuple[int, int]:
        """The numbers of workers and chains on this machine."""
        method, workers = methods.named(self.options.method), checked_workers(self.options.workers)
        return resources.plan(method, self.problem, self.settings(), workers, self.options.chains)

    def started(self) -> tuple[Run, int]:
        """The run with its groups of chains, and the number of workers."""
        run, options = self.run(), self.options
        # The workers import JAX while this process does.
        most = resources.default_workers()
        if (early := min(options.workers or most, options.chains or most, most)) > 1:
            pool.start(early)
        workers, chains = self.plan()
        run.groups = [
            Group(keys, self.fixed(), self.settings(), Warmup(options.warmup, done=options.warmup == 0))
            for keys in np.array_split(streams(run.problem, run.method, options.seed, chains), workers)
        ]
        return run, workers

    def solved(self) -> Run:
        """The run with its exact values."""
        from jaxqmc.exact import solve

        run = self.run()
        if unused := [*self.options.own, *["functions"] * bool(run.functions)]:
            raise InputError(f"the exact method takes no {', '.join(unused)}")
        run.extras = {name: Estimate(value, 0.0, 0.0) for name, value in solve(self.problem).items()}
        return run

    def check_same(self, result: Result, path: Path) -> None:
        """Refuse to continue a file that holds another run."""
        options, (stored, _) = self.options, record_of(result)
        ours, theirs = (identity(run) | {"seed": run.seeds} for run in (self.run(), stored))
        if stored.groups:
            ours |= self.fixed()
            theirs |= stored.groups[0].options
            if options.chains is not None:
                ours["chains"], theirs["chains"] = options.chains, sum(group.chains for group in stored.groups)
            if options.warmup is not None:
                ours["warmup"], theirs["warmup"] = options.warmup, stored.groups[0].warmup.requested
        if found := differences(theirs, ours):
            raise InputError(f"{path} holds another model or run ({found}): choose another file")


def workers_to_continue(run: Run, workers: int | None) -> int:
    """A group cannot be split, so more workers than the run began with would idle."""
    most = min(checked_workers(workers) or resources.default_workers(), len(run.groups))
    if most > 1:
        pool.start(most)
    method = methods.named(run.method)
    size = sum(method.memory(run.problem, group.settings) * group.chains for group in run.groups)
    resources.require(size, "the chains of this run")
    return most


def checked_workers(workers: int | None) -> int | None:
    if workers is not None and workers > 1 and (os.name != "posix" or resources.accelerators()):
        raise InputError("on an accelerator, and on Windows, one process runs all chains: leave out workers")
    return workers
