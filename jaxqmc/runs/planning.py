"""From what the user asked for to a run that is ready to start."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxqmc.errors import InputError, one_of, whole
from jaxqmc.model import Problem
from jaxqmc.observables import CORRELATIONS, SCALARS
from jaxqmc.runs import methods, pool, resources
from jaxqmc.runs.formatting import PARAMETERS
from jaxqmc.runs.record import Group, Run, Warmup, streams
from jaxqmc.statistics.analysis import HISTOGRAM
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.statistics.tally import ORDER

_TAKEN = {*SCALARS, *CORRELATIONS, ORDER, HISTOGRAM, "structure_factor_z", "structure_factor_x"}
_TAKEN |= {"magnetisation_distribution", "entropy", "free_energy", "warmup", "weight"}
_TAKEN |= {*PARAMETERS, "method", "seed", "sweeps"}


@dataclass
class Request:
    run: Run
    """Without groups as yet."""
    workers: int | None
    chains: int | None
    warmup: int | None
    dtype: str
    options: dict[str, Any]

    def started(self) -> tuple[Run, int]:
        """The run with its groups of chains, and the number of workers."""
        run = self.run
        # The workers import JAX while this process does.
        most = resources.default_workers()
        if (early := min(self.workers or most, self.chains or most, most)) > 1:
            pool.start(early)
        method = methods.named(run.method)
        for name in self.options:
            one_of(f"option of {run.method}", name, method.options)
        options = self.options | {"dtype": self.dtype}
        settings = {name: plain(value) for name, value in method.settings(run.problem, dict(options)).items()}
        workers, chains = resources.plan(method, run.problem, settings, self.workers, self.chains)
        run.groups = [
            Group(keys, options, dict(settings), Warmup(self.warmup, done=self.warmup == 0))
            for keys in np.array_split(streams(run.problem, run.method, run.seeds[0], chains), workers)
        ]
        return run, workers

    def solved(self) -> Run:
        """The run with its exact values."""
        from jaxqmc.exact import solve

        if unused := [*self.options, *["functions"] * bool(self.run.functions)]:
            raise InputError(f"the exact method takes no {', '.join(unused)}")
        self.run.extras = {name: Estimate(value, 0.0, 0.0) for name, value in solve(self.run.problem).items()}
        return self.run

    def check_same(self, stored: Run, path: Path) -> None:
        """Refuse to continue a file that holds another run."""
        ours, theirs = (identity(run) | {"seed": run.seeds} for run in (self.run, stored))
        if stored.groups:
            ours |= self.options | {"dtype": self.dtype}
            theirs |= stored.groups[0].options
            if self.chains is not None:
                ours["chains"], theirs["chains"] = self.chains, sum(group.chains for group in stored.groups)
            if self.warmup is not None:
                ours["warmup"], theirs["warmup"] = self.warmup, stored.groups[0].warmup.requested
        if found := differences(theirs, ours):
            raise InputError(f"{path} holds another model or run ({found}): choose another file")


def identity(run: Run) -> dict[str, Any]:
    return run.problem.to_dict() | {"method": run.method}


def differences(first: dict[str, Any], second: dict[str, Any]) -> str:
    return "; ".join(
        f"{name} is {first.get(name)!s:.40}, not {second.get(name)!s:.40}"
        for name in first | second
        if first.get(name) != second.get(name)
    )


def workers_to_continue(run: Run, workers: int | None) -> int:
    """A group cannot be split, so more workers than the run began with would idle."""
    most = min(workers or resources.default_workers(), len(run.groups))
    if most > 1:
        pool.start(most)
    method = methods.named(run.method)
    try:
        size = sum(method.memory(run.problem, group.settings) * group.chains for group in run.groups)
    except KeyError:
        raise InputError("this run has the settings of another version: it can be reported, not resumed") from None
    resources.require(size, "the chains of this run")
    return most


def checked_workers(workers: int | None) -> int | None:
    if workers is None:
        return None
    workers = whole("workers", workers)
    if workers > 1 and (os.name != "posix" or resources.accelerators()):
        raise InputError("on an accelerator, and on Windows, one process runs all chains: leave out workers")
    return workers


def checked_entropy(entropy: Any, problem: Problem, method: Any) -> bool:
    """Whether auxiliary runs are needed. The exact method gives the entropy anyway."""
    if not isinstance(entropy, bool):
        raise InputError(f"entropy must be true or false, not {entropy!r}")
    if entropy and problem.ground_state:
        raise InputError("the entropy needs a finite temperature: give beta in place of projection")
    return entropy and method != methods.EXACT


def checked_functions(functions: Any) -> dict[str, Any]:
    if functions is None:
        return {}
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise InputError(f"functions must be a dictionary of functions by name, not {functions!r}")
    for name in functions:
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"the name of a function must be like that of a Python variable, not {name!r}")
        if name in _TAKEN or re.search(r"^(control|matsubara_green|self_energy)_|_error$", name):
            raise InputError(f"the name {name!r} is taken: give the function another")
    return dict(functions)


def plain(value: Any) -> Any:
    """NumPy numbers and tuples as JSON would return them."""
    return value.tolist() if hasattr(value, "tolist") else list(value) if isinstance(value, tuple) else value
