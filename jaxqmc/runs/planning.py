"""From what the user asked for to a run that is ready to start, or to its exact values."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jaxqmc import entropy, methods
from jaxqmc.derivatives.labels import split
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.problem import Problem
from jaxqmc.record import AUTO, Run, differences, identity
from jaxqmc.results.result import Result, record_of
from jaxqmc.runs import density, projection, resources
from jaxqmc.runs.driver import LOG
from jaxqmc.runs.options import Options
from jaxqmc.runs.workers import pool
from jaxqmc.sampling.settings import Fixed, Settings
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.errors import InputError, one_of

_PER_RUN = ("U", "t_up", "t_down", "beta", "projection", "tau_max", "set", "mu", "field", "density")
"""What the problems of one `SamplingRequest.kind` may differ in."""
_MOST_SHARED_BYTES = 2**28
"""A chain that needs more memory keeps its own shapes. It is so slow that one more compilation does not matter."""


@dataclass(frozen=True)
class Request(ABC):
    """A problem, with the checked options for it."""

    problem: Problem
    options: Options
    beside: Settings | None = None
    """The settings of another run on the same lattice, whose compiled code this one is to use if it can."""

    @property
    def method(self) -> str:
        """The name of the sampler, or of the exact solver, that serves this request."""
        return methods.choose(self.options.method, [self.problem])

    @staticmethod
    def of(model: Hubbard, options: Options) -> "SamplingRequest | ExactRequest":
        """The request for the method that the options name. It refuses options that do not go together."""
        problem = options.problem(model)
        if options.entropy and problem.ground_state:
            raise InputError("the entropy needs a finite temperature: give beta in place of projection")
        options.budget()
        # From here on the operators are plain data, which needs neither the user's code nor a file.
        options = replace(options, operators=problem.operators or None)
        if options.method == methods.EXACT:
            return ExactRequest(problem, options)
        _check_abilities(problem, options)
        if options.projection == AUTO:
            # Refuse what is too large before its levels are computed.
            resources.require(100 * model.lattice.n_sites**2, "the hopping matrices")
            problem = projection.first_guess(problem)
        if problem.density is not None and problem.asymmetry:
            problem = density.first_guess(problem)
        return SamplingRequest(problem, options)

    def run(self) -> Run:
        """The record of the run, which has neither chains nor values as yet."""
        options = self.options
        return Run(self.problem, self.method, [options.seed], options.budget(), sorted(options.functions or {}))

    @abstractmethod
    def check_resources(self) -> None:
        """Refuse a request that cannot run on this machine."""

    def supersedes(self, result: Result) -> bool:
        """Whether this stored result of the same problem has to be computed again, as it lacks what is now wanted."""
        return False

    def check_same(self, result: Result, path: Path) -> None:
        """Refuse to continue a file that holds another run."""
        options, (stored, _) = self.options, record_of(result)
        ours: dict[str, Any] = identity(run := self.run()) | {"seed": run.seeds}
        theirs: dict[str, Any] = identity(stored) | {"seed": stored.seeds}
        if options.tau_max is None and ours.get("tau_max") and theirs.get("tau_max") == options.default_tau_max(1.0):
            # Files of format 2 have the default for a unit of energy of 1, whatever the model.
            ours["tau_max"] = theirs["tau_max"]
        if self.problem.density is not None and stored.problem.density is not None:
            ours["mu"] = theirs["mu"]
        if stored.groups:
            ours |= self.fixed()
            theirs |= {"derivatives": False, **stored.groups[0].options}
            # A run with derivatives goes on with them, asked for or not.
            ours.setdefault("derivatives", theirs["derivatives"])
            if options.chains is not None:
                ours["chains"], theirs["chains"] = options.chains, stored.chains
            if options.warmup is not None:
                ours["warmup"], theirs["warmup"] = options.warmup, stored.groups[0].warmup.requested
        before, now = theirs.pop("operators", {}), ours.pop("operators", {})
        changed = [f"the operator {name} differs" for name in before | now if before.get(name) != now.get(name)]
        if found := "; ".join(filter(None, [differences(theirs, ours), *changed])):
            raise InputError(f"{path} holds another model or run ({found}): choose another file")

    def fixed(self) -> Fixed:
        """The settings that the user has chosen."""
        options = self.options
        return options.own | {"dtype": options.dtype} | ({"derivatives": True} if options.derivatives else {})


class SamplingRequest(Request):
    """A request for a Monte Carlo run."""

    def run(self) -> Run:
        run, automatic = super().run(), self.options.projection == AUTO
        searching = automatic or (self.problem.density is not None and bool(self.problem.asymmetry))
        budget = entropy.main_share(run.budget, self.problem) if self.options.entropy else run.budget
        return replace(run, budget=budget, entropy=self.options.entropy, automatic=automatic, searching=searching)

    def settings(self, single: bool = False) -> Settings:
        """The settings with which the sampler starts. If `single`, they are in float32 whatever was asked."""
        name = self.method
        for option in self.options.own:
            one_of(f"option of {methods.in_words(name)}", option, methods.options_of(name))
        method = methods.named(name)
        own = method.settings(self.problem, {**self.fixed(), **({"dtype": "float32"} if single else {})})
        shared = method.sharing_code([own, self.beside])[0] if self.beside else own
        return shared if method.memory(self.problem, shared) <= _MOST_SHARED_BYTES else own

    def kind(self) -> str:
        """A text that is the same for runs that one program could make, if their arrays had the same shapes."""
        problem, options = self.problem, self.options
        lattice = {name: x for name, x in problem.to_dict().items() if name not in _PER_RUN}
        kind = self.method, options.device, options.chains, options.derivatives, options.dtype, sorted(options.own)
        shared = [options.own.get(name) for name in methods.named(self.method).shared]
        return json.dumps([lattice, problem.ground_state, problem.model.U < 0, kind, shared], sort_keys=True)

    def plan(self) -> tuple[int, int]:
        """The numbers of workers and chains on this machine."""
        options = self.options
        with resources.using(options.device, options.workers):
            method, settings = methods.named(self.method), self.settings(resources.device() == "tpu")
            return resources.plan(method, self.problem, settings, options.workers, options.chains)

    def check_resources(self) -> None:
        self.plan()

    def started(self) -> tuple[Run, int]:
        """The run with its groups of chains, and the number of workers."""
        run, options = self.run(), self.options
        # The workers import JAX while this process does.
        most = resources.default_workers()
        if (early := min(options.workers or most, options.chains or most, most)) > 1:
            pool.start(early)
        workers, chains = self.plan()
        if single := resources.device() == "tpu" and options.dtype != "float32":
            LOG.warning("A TPU has no float64, so this run uses float32. For float64, choose the device cpu.")
        run.start_chains(self.fixed(), self.settings(single), options.warmup, chains, workers)
        return run, workers


class ExactRequest(Request):
    """A request for the exact solver, which needs no budget and gives the entropy without auxiliary runs."""

    def check_resources(self) -> None:
        from jaxqmc.exact import check

        check(self.problem)

    def supersedes(self, result: Result) -> bool:
        return self.options.derivatives and not any(map(split, record_of(result)[0].extras))

    def solved(self) -> Run:
        """The run with its exact values."""
        from jaxqmc.exact import at_density, solve

        run = self.run()
        if unused := [*self.options.own, *["functions"] * bool(run.functions)]:
            raise InputError(f"the exact method takes no {', '.join(unused)}")
        run.problem = at_density(self.problem)
        values = solve(run.problem, self.options.derivatives)
        run.extras = {name: Estimate(value, 0.0, 0.0) for name, value in values.items()}
        return run


def _check_abilities(problem: Problem, options: Options) -> None:
    """Refuse a sampler that cannot treat the model, and derivatives or dynamics from one that has none."""
    chosen = methods.choose(options.method, [problem])
    sampler, samplers = methods.sampler(chosen), methods.SAMPLERS.items()
    methods.check_operators(chosen, problem)
    if options.derivatives:
        methods.check_derivatives(problem)
    if options.own.get("distribution"):
        problem.require_half_filling("the distribution of the order parameter", "leave it out")
    if options.derivatives and not sampler.derivatives:
        able = " or ".join([*(name for name, x in samplers if x.derivatives), methods.EXACT])
        raise InputError(f"{options.method} gives no derivatives: use {able}, or reweight its runs for those in U")
    if options.dynamics and not sampler.dynamics:
        able = " or ".join([*(name for name, x in samplers if x.dynamics), methods.EXACT])
        raise InputError(
            f"{options.method} measures no correlations in imaginary time: for dynamics use {able}. "
            "It gives G(iω) and the self-energy without being asked"
        )


def workers_to_continue(run: Run, workers: int | None) -> int:
    """The number of workers for a resumed run. A group cannot be split, so more than it began with would idle."""
    most = min(workers or resources.default_workers(), len(run.groups))
    if most > 1:
        pool.start(most)
    method = methods.named(run.method)
    size = sum(method.memory(run.problem, group.settings) * group.chains for group in run.groups)
    resources.require_for_chains(size, "the chains of this run")
    return most


def device_to_continue(run: Run, options: Options) -> str | None:
    """The device for a resumed run. By default several workers stay on the CPU, and so does float64 beside a TPU."""
    if options.device is None and len(run.groups) > 1:
        return "cpu"
    with resources.using(options.device, options.workers):
        if resources.device() != "tpu" or run.groups[0].settings.dtype == "float32":
            return options.device
    if options.device:
        raise InputError("this run is in float64, which a TPU does not have: continue it on the device cpu")
    return "cpu"
