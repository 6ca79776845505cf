"""From what the user asked for to a run that is ready to start."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxqmc import methods
from jaxqmc.derivatives.labels import split
from jaxqmc.models.hubbard import Hubbard, Problem
from jaxqmc.record import AUTO, Group, Run, Warmup, differences, identity, streams
from jaxqmc.results.result import Result, record_of
from jaxqmc.runs import projection, resources
from jaxqmc.runs.driver import LOG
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
        if options.derivatives and options.method not in methods.DIFFERENTIABLE:
            raise InputError(
                f"{options.method} gives no derivatives: use {' or '.join(methods.DIFFERENTIABLE)}, "
                "or reweight its runs for those in U"
            )
        if options.dynamics and options.method not in methods.DYNAMIC:
            raise InputError(
                f"{options.method} measures no correlations in imaginary time: for dynamics use "
                f"{' or '.join(methods.DYNAMIC)}. It gives G(iω) and the self-energy without being asked"
            )
        options.budget()
        if options.projection == AUTO and options.method != methods.EXACT:
            # Refuse what is too large before its levels are computed.
            resources.require(100 * model.lattice.n_sites**2, "the hopping matrices")
            problem = projection.first_guess(problem)
        return cls(problem, options)

    def run(self) -> Run:
        """Without groups as yet. The exact method gives the entropy with no auxiliary runs."""
        options = self.options
        entropy = options.entropy and options.method != methods.EXACT
        budget = options.budget().main_share(self.problem, entropy)
        run = Run(self.problem, options.method, [options.seed], budget, sorted(options.functions or {}))
        automatic = options.projection == AUTO and options.method != methods.EXACT
        return replace(run, entropy=entropy, automatic=automatic, searching=automatic)

    def fixed(self) -> dict[str, object]:
        """The settings that the user has chosen."""
        options = self.options
        return options.own | {"dtype": options.dtype} | ({"derivatives": True} if options.derivatives else {})

    def settings(self, single: bool = False) -> dict[str, object]:
        """Those with which the sampler starts; if `single`, in float32 whatever was asked."""
        name = self.options.method
        for option in self.options.own:
            one_of(f"option of {name}", option, methods.sampler(name).options)
        options = self.fixed() | ({"dtype": "float32"} if single else {})
        return {key: plain(x) for key, x in methods.named(name).settings(self.problem, options).items()}

    def plan(self) -> tuple[int, int]:
        """The numbers of workers and chains on this machine."""
        options = self.options
        with resources.using(options.device, options.workers):
            settings = self.settings(resources.device() == "tpu")
            return resources.plan(
                methods.named(options.method), self.problem, settings, options.workers, options.chains
            )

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
        run.groups = [
            Group(keys, self.fixed(), self.settings(single), Warmup(options.warmup, done=options.warmup == 0))
            for keys in np.array_split(streams(run.problem, run.method, options.seed, chains), workers)
        ]
        return run, workers

    def solved(self) -> Run:
        """The run with its exact values."""
        from jaxqmc.exact import solve

        run = self.run()
        if unused := [*self.options.own, *["functions"] * bool(run.functions)]:
            raise InputError(f"the exact method takes no {', '.join(unused)}")
        values = solve(self.problem, self.options.derivatives)
        run.extras = {name: Estimate(value, 0.0, 0.0) for name, value in values.items()}
        return run

    def solves_again(self, result: Result) -> bool:
        """Whether this is an exact result that lacks the derivatives that are now wanted."""
        wanted = self.options.derivatives and result.method == methods.EXACT
        return wanted and not any(map(split, record_of(result)[0].extras))

    def check_same(self, result: Result, path: Path) -> None:
        """Refuse to continue a file that holds another run."""
        options, (stored, _) = self.options, record_of(result)
        ours, theirs = (identity(run) | {"seed": run.seeds} for run in (self.run(), stored))
        if stored.groups:
            ours |= self.fixed()
            theirs |= {"derivatives": False} | stored.groups[0].options
            # A run with derivatives goes on with them, asked for or not.
            ours.setdefault("derivatives", theirs["derivatives"])
            if options.chains is not None:
                ours["chains"], theirs["chains"] = options.chains, sum(group.chains for group in stored.groups)
            if options.warmup is not None:
                ours["warmup"], theirs["warmup"] = options.warmup, stored.groups[0].warmup.requested
        if found := differences(theirs, ours):
            raise InputError(f"{path} holds another model or run ({found}): choose another file")


def workers_to_continue(run: Run, workers: int | None) -> int:
    """A group cannot be split, so more workers than the run began with would idle."""
    most = min(workers or resources.default_workers(), len(run.groups))
    if most > 1:
        pool.start(most)
    method = methods.named(run.method)
    size = sum(method.memory(run.problem, group.settings) * group.chains for group in run.groups)
    resources.require(size, "the chains of this run")
    return most


def device_to_continue(run: Run, options: Options) -> str | None:
    """Unless another is asked for, the chains of several workers stay on the CPU. So does float64, beside a TPU."""
    if options.device is None and len(run.groups) > 1:
        return "cpu"
    with resources.using(options.device, options.workers):
        if resources.device() != "tpu" or run.settings["dtype"] == "float32":
            return options.device
    if options.device:
        raise InputError("this run is in float64, which a TPU does not have: continue it on the device cpu")
    return "cpu"
