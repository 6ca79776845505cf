"""The result of a run."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxqmc.derivatives import labels
from jaxqmc.derivatives.estimates import analyses
from jaxqmc.models.hubbard import Problem
from jaxqmc.record import Run
from jaxqmc.results import formatting
from jaxqmc.statistics.analysis import HISTOGRAM
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.storage import hdf5
from jaxqmc.summary import Summary, analyse, summarise
from jaxqmc.support import files
from jaxqmc.support.errors import InputError, one_of, whole

_NO_DERIVATIVES = "the run has no derivatives: ask for them with derivatives=True, or --derivatives"


class MissingObservable(InputError, KeyError):
    """An observable that a result does not hold."""

    __str__ = InputError.__str__


class Result:
    """Estimates by name, as in `result["energy"]`; iterating gives the names of the observables.

    It comes from `simulate`, `resume`, `load` or `merge`.
    """

    def __init__(self, run: Run, summary: Summary | None = None) -> None:
        self._run = run
        self._summary = summary or summarise(run)

    @property
    def problem(self) -> Problem:
        """The `model`, with its `beta` or `projection`."""
        return self._run.problem

    @property
    def method(self) -> str:
        return self._run.method

    @property
    def seed(self) -> int | tuple[int, ...]:
        """The seed, or all the seeds of a merged result."""
        seeds = self._run.seeds
        return seeds[0] if len(seeds) == 1 else tuple(seeds)

    @property
    def sweeps(self) -> int:
        """The measured sweeps, summed over chains."""
        return self._run.sweeps

    @property
    def sampling_cpu_seconds(self) -> float:
        """The CPU time of those sweeps, summed over workers, without compiling and warm-up."""
        return self._run.cpu_seconds

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the numbers, each with what to do. A sound run has none."""
        return list(self._summary.warnings)

    @property
    def withheld(self) -> dict[str, str]:
        """The observables that the method cannot give for this problem, each with the reason."""
        return dict(self._summary.withheld)

    @property
    def settings(self) -> dict[str, Any]:
        """The method's settings at the end, in the first worker. Each worker tunes its own."""
        return self._run.settings

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The numbers of chains, warm-up sweeps and repeated sweeps, and the largest rounding drift."""
        return dict(self._summary.diagnostics)

    @property
    def finished(self) -> bool:
        """Whether the budget was met."""
        return self._summary.finished

    @property
    def warmup(self) -> list[NDArray[Any]]:
        """For each chain, the expansion order after each of its first 4096 sweeps of warm-up."""
        return [orders for group in self._run.groups for orders in group.warmup.orders.T]

    @property
    def derivatives(self) -> dict[str, dict[str, Estimate]]:
        """By parameter, then by observable. Each also has a name of its own, as in `result["dbinder/dU"]`."""
        return labels.by_parameter(self._summary.estimates)

    def function(self, name: str) -> Callable[..., Any]:
        """A scalar as a function of the parameters, right to first order around the run's, for `jax.grad` and optax.

        It takes keywords: `U`, `t_up`, `t_down`, `beta` or `temperature`, and the lattice's parameters. Those left out
        keep the run's values.
        """
        mean, origin = self[name].mean, labels.parameters(self.problem)
        if np.ndim(mean):
            raise InputError(f"{name} is an array, and only scalars are differentiated")
        if not self.derivatives:
            raise MissingObservable(_NO_DERIVATIVES)

        def tangent(**values: Any) -> Any:
            if "temperature" in values and "beta" in origin:
                if "beta" in values:
                    raise InputError("give beta or temperature, not both")
                values["beta"] = 1 / values.pop("temperature")
            slopes = {by: self[labels.label(name, one_of("parameter", by, origin))].mean for by in values}
            return mean + sum(slopes[by] * (x - origin[by]) for by, x in values.items())

        return tangent

    def __getitem__(self, name: str) -> Estimate:
        estimates = self._summary.estimates
        if name in estimates:
            return estimates[name]
        if name in self.withheld:
            raise MissingObservable(f"{name} is withheld: {self.withheld[name]}")
        if not estimates:
            raise MissingObservable(f"there is no {name}: the run has measured nothing yet")
        if not self.derivatives and (name == "specific_heat" or labels.split(str(name))):
            raise MissingObservable(f"there is no {name}: {_NO_DERIVATIVES}")
        try:
            return estimates[one_of("observable", name, estimates)]
        except InputError as error:
            raise MissingObservable(str(error)) from None

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._summary.estimates if not labels.split(name))

    def __contains__(self, name: object) -> bool:
        return name in self._summary.estimates

    def resample(self, names: str | Iterable[str], n: int = 1000, seed: int = 0) -> dict[str, NDArray[Any]]:
        """`n` joint bootstrap draws of the named observables, to propagate errors with their correlations."""
        n, seed = whole("n", n), whole("seed", seed, 0)
        estimates = {name: self[name] for name in ([names] if isinstance(names, str) else names)}
        binned = [name for name in estimates if name not in self._run.extras and name != HISTOGRAM]
        analysis = analyse(self._run) if binned else None
        draws: dict[str, NDArray[Any]] = {}
        for part in [analysis, *analyses(self._run, analysis).values()] if analysis else ():
            if own := [name for name in binned if name in part.estimates and name not in draws]:
                draws |= part.resample(own, n, seed)
        normal = np.random.default_rng([seed, 1]).standard_normal
        return {
            name: draws[name] if name in draws else x.mean + x.error * normal((n, *np.shape(x.mean)))
            for name, x in estimates.items()
        }

    def save(self, path: files.PathLike, *, overwrite: bool = False) -> None:
        """Write the estimates and bins. Only a file written through `out=` can also be resumed."""
        target = files.as_path(path)
        with files.locked(target):
            if target.exists() and not overwrite:
                raise InputError(f"{target} exists: choose another name, or ask to overwrite it")
            hdf5.write(target, self._run, self._summary)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON: whatever is not finite becomes None."""
        return formatting.as_dict(self._run, self._summary)

    def __str__(self) -> str:
        text = formatting.as_text(self._run, self._summary)
        return "\n".join([text, *(f"Warning: {warning}" for warning in self.warnings)])

    __repr__ = __str__


def load(path: files.PathLike) -> Result:
    """The result in `path`, or the latest checkpoint of a run that is still going."""
    return Result(*hdf5.read(files.as_path(path), states=False))


def record_of(result: Result) -> tuple[Run, Summary]:
    """What a result is made of, for the code that carries runs on. Readers use `results.queries`."""
    return result._run, result._summary
