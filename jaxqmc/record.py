"""A run as plain data: what workers send back and what a file holds."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxqmc.models.one_body import OneBody
from jaxqmc.models.problem import MEASURED, Problem
from jaxqmc.run_warnings import RunWarning, WarningKind
from jaxqmc.sampling.samples import Info
from jaxqmc.sampling.settings import Fixed, Settings
from jaxqmc.statistics.accumulator import Accumulator
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.arrays import Arrays
from jaxqmc.support.errors import InputError, positive, whole

AUTO = "auto"
"""The value of `projection` that leaves its length to the program."""
REPEAT_CAUSES = ("overflow", "drift", "non_finite")
"""Why a sweep can be invalid, so that it has to be repeated with safer settings."""


@dataclass(frozen=True)
class Budget:
    """When to stop: after `seconds` or `sweeps`, or sooner if every target error is reached."""

    seconds: float | None = None
    sweeps: int | None = None
    target_error: dict[str, float] = field(default_factory=dict)

    @classmethod
    def checked(cls, seconds: Any, sweeps: Any, target_error: Any) -> "Budget | None":
        """The user's budget, or None if they gave none."""
        if seconds is not None and sweeps is not None:
            raise InputError("give seconds or sweeps, not both; wall_time limits a run of so many sweeps")
        if target_error is not None and not (hasattr(target_error, "items") and target_error):
            raise InputError(f"target_error must look like {{'energy': 0.001}}, not {target_error!r}")
        budget = cls(
            None if seconds is None else positive("seconds", seconds),
            None if sweeps is None else whole("sweeps", sweeps),
            {name: positive(f"the target error of {name}", x) for name, x in (target_error or {}).items()},
        )
        return None if budget == cls() else budget


DEFAULT_BUDGET = Budget(seconds=10.0)
"""The budget of a run for which the user gives none."""


@dataclass
class Warmup:
    """How far a group has come in its warm-up, which is made of stretches of sweeps that double in length."""

    requested: int | None = None
    """The user's number of sweeps; None leaves it to the chains."""
    sweeps: int = 0
    stretch: int = 8
    """The length of the current stretch."""
    stretches: int = 0
    """The number of stretches that have ended."""
    done: bool = False
    stationary: bool = True
    """False if the chains were still drifting when warm-up ended."""
    orders: NDArray[Any] = field(default_factory=lambda: np.zeros((0, 0), int))
    """The expansion order in the first sweeps, with the shape (sweeps, chains)."""
    history: Info | None = None
    """The measurements of the current stretch so far, without the arrays and the control variates."""


@dataclass
class Group:
    """Chains that share their settings and advance in step, in one worker."""

    streams: NDArray[np.uint32]
    """The random key of each chain, with the shape (chains, 2)."""
    options: Fixed
    settings: Settings
    warmup: Warmup
    state: Arrays = field(default_factory=dict)
    """The configuration of each chain. It is empty before the first sweep, and in a result that is only read."""
    accumulator: Accumulator | None = None
    """None until a sweep has been measured."""
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    seconds_before: float = 0.0
    sweeps_before: int = 0
    """This and `seconds_before` say what had been measured when the current budget was set."""
    repeats: dict[str, int] = field(default_factory=lambda: dict.fromkeys(REPEAT_CAUSES, 0))
    """The sweeps that had to be repeated while measuring, by cause."""
    warmup_repeats: int = 0
    drift: float = 0.0
    device: str = "cpu"
    """Where its chains last ran: cpu, gpu or tpu."""
    projection: float | None = None
    """In a merged result, its own length, since automatic runs may have chosen different ones."""

    @property
    def chains(self) -> int:
        return len(self.streams)

    @property
    def sweeps(self) -> int:
        """The sweeps measured by each chain."""
        return self.accumulator.bins.sweeps if self.accumulator else 0

    def spent(self, budget: Budget) -> float:
        """The share of the budget's seconds or sweeps that is used up."""
        if budget.sweeps is not None:
            return (self.sweeps - self.sweeps_before) / budget.sweeps
        return (self.seconds - self.seconds_before) / budget.seconds if budget.seconds else 0.0


@dataclass
class Run:
    """All that is known of one run. That of the exact solver has no groups, and its values are the `extras`."""

    problem: Problem
    method: str
    seeds: list[int]
    """One seed, or those of the runs that were merged."""
    budget: Budget = field(default_factory=Budget)
    functions: list[str] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    extras: dict[str, Estimate] = field(default_factory=dict)
    """Estimates that do not come from the bins: exact values, or those of auxiliary runs."""
    incidents: list[RunWarning] = field(default_factory=list)
    """Warnings about the running itself, such as a worker that died."""
    entropy: bool = False
    """Whether auxiliary runs are to add the entropy to `extras`."""
    automatic: bool = False
    """Whether the projection is the program's choice."""
    searching: bool = False
    """Whether the projection, or the μ for a density, is still to be chosen. The problem then has the first to try."""

    @property
    def sweeps(self) -> int:
        """The measured sweeps, summed over chains."""
        return sum(group.sweeps * group.chains for group in self.groups)

    @property
    def cpu_seconds(self) -> float:
        return float(sum(group.cpu_seconds for group in self.groups))

    @property
    def chains(self) -> int:
        return sum(group.chains for group in self.groups)

    def start_chains(self, options: Fixed, settings: Settings, warmup: int | None, chains: int, groups: int) -> None:
        """Give the run so many new chains, shared out among so many groups."""
        keys = np.array_split(streams(self.problem, self.method, self.seeds[0], chains), groups)
        self.groups = [Group(own, options, settings, Warmup(warmup, done=warmup == 0)) for own in keys]


@dataclass(frozen=True)
class Summary:
    """What a run has to say. A file holds it as it was written, so that opening the file needs no analysis."""

    estimates: dict[str, Estimate]
    warnings: list[RunWarning]
    withheld: dict[str, str]
    diagnostics: dict[str, Any]
    finished: bool

    def flagged(self, name: str, problem: Problem) -> NDArray[np.bool_]:
        """For each entry of an estimate, whether a warning concerns it."""
        flags = np.zeros(np.shape(self.estimates[name].mean), bool)
        for warning in (x for x in self.warnings if x.concerns(name)):
            # An array in imaginary time has the times along its first axis.
            flags[(problem.tau >= warning.tau[0]) & (problem.tau <= warning.tau[1]) if warning.tau else ...] = True
        return flags

    @property
    def sampled(self) -> bool:
        """Whether the run's own chains have met the budget, even if the entropy is still to come."""
        return self.finished or any(x.kind is WarningKind.ENTROPY_PENDING for x in self.warnings)


def streams(problem: Problem, method: str, seed: int, chains: int) -> NDArray[np.uint32]:
    """Random keys that differ between chains and seeds, and between the points of a scan with one seed."""
    identity = json.dumps([without_measured(problem.to_dict()), method, seed], sort_keys=True)
    return np.frombuffer(hashlib.shake_128(identity.encode()).digest(8 * chains), "<u4").reshape(-1, 2).copy()


def identity(run: Run) -> dict[str, Any]:
    """What two runs must share to be of one problem: the model, the ensemble and the method."""
    return run.problem.to_dict() | {"method": run.method} | ({"projection": AUTO} if run.automatic else {})


def without_measured(values: dict[str, Any]) -> dict[str, Any]:
    """A description of a problem, without what only adds observables."""
    return {name: x for name, x in values.items() if name not in MEASURED}


def shared_operators(problems: Sequence[Problem]) -> dict[str, OneBody]:
    """The operators that all these problems have. A name that stands for two different matrices is refused."""
    first: dict[str, OneBody] = {}
    for name, operator in (each for problem in problems for each in problem.operators.items()):
        if first.setdefault(name, operator).to_list() != operator.to_list():
            raise InputError(f"the runs have different matrices for the operator {name}")
    return {name: x for name, x in first.items() if all(name in problem.operators for problem in problems)}


def differences(first: dict[str, Any], second: dict[str, Any]) -> str:
    """The entries in which two dictionaries differ, in words for an error message. It is empty if they are equal."""
    return "; ".join(
        f"{name} is {first.get(name)!s:.40}, not {second.get(name)!s:.40}"
        for name in first | second
        if first.get(name) != second.get(name)
    )
