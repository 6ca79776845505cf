"""The result of a run."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxqmc import methods
from jaxqmc.derivatives import labels
from jaxqmc.derivatives.estimates import analyses
from jaxqmc.derivatives.tangent import tangent
from jaxqmc.models.problem import Problem
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.record import Run, Summary
from jaxqmc.results import formatting
from jaxqmc.run_warnings import RunWarning
from jaxqmc.statistics.analysis import HISTOGRAM
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.storage import hdf5
from jaxqmc.summary import analyse, summarise
from jaxqmc.support import files
from jaxqmc.support.errors import InputError, one_of, whole

_NO_DERIVATIVES = "the run has no derivatives: ask lctaux or exact for them with derivatives=True, or --derivatives"


class MissingObservable(InputError, KeyError):
    """An observable that a result does not hold."""

    __str__ = InputError.__str__


class Result:
    """What a run has measured. It comes from `simulate`, `resume`, `load` or `merge`.

    `result["energy"]` is the `Estimate` of one observable. Iterating gives the names of the observables, `in` tests for
    one, and `print` shows a table. A name that the result lacks raises an `InputError` that is also a `KeyError`, and
    that says why.

    Example:
        >>> import jaxqmc
        >>> result = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5), beta=2.0, method="exact")
        >>> round(result["energy"].mean, 3), result["szsz"].mean.shape, "binder" in result, result.warnings
        (-0.811, (4,), True, [])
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
        """The name of the method: "lctaux", "ctint" or "exact"."""
        return methods.public_name(self._run.method)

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
        """The reasons to distrust the numbers, each with what to do. A healthy run has none."""
        return [warning.message for warning in self._summary.warnings]

    @property
    def warning_details(self) -> list[RunWarning]:
        """The same warnings for programs. Each has a `kind`, the `observables` that it concerns, and its `message`."""
        return list(self._summary.warnings)

    @property
    def withheld(self) -> dict[str, str]:
        """The observables that the method cannot give for this problem, each with the reason."""
        return dict(self._summary.withheld)

    @property
    def settings(self) -> dict[str, Any]:
        """The method's settings at the end, in the first worker. Each worker tunes its own."""
        return formatting.settings(self._run)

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
        """The derivatives by parameter, then by observable. Each also has a name, as in `result["dbinder/dU"]`."""
        return labels.by_parameter(self._summary.estimates)

    def flagged(self, name: str) -> Any:
        """Say which values of an observable a warning concerns.

        Args:
            name: An observable.

        Returns:
            For a scalar, True or False. For an array, a boolean array of its shape, since a warning may concern only
            the late imaginary times.

        Raises:
            InputError: If the observable is missing.

        Example:
            >>> import jaxqmc
            >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
            >>> result = jaxqmc.simulate(model, beta=2.0, sweeps=20, workers=1, chains=1)  # This is too short.
            >>> result.flagged("energy"), result.flagged("szsz").tolist()
            (True, [True, True, True, True])
        """
        is_array = np.ndim(self[name].mean)
        flags = self._summary.flagged(name, self.problem)
        return flags if is_array else bool(flags)

    def function(self, name: str) -> Callable[..., Any]:
        """Turn a scalar into a function of the parameters, for `jax.grad` and optax.

        The function is the tangent at the run's parameters, so it is right only to first order around them.

        Args:
            name: A scalar observable.

        Returns:
            A function of the keywords `U`, `t_up`, `t_down`, `beta` or `temperature`, and the lattice's parameters.
            Those left out keep the run's values. It raises an `InputError` if it is differentiated twice, or if a
            parameter is far from the run's, such as a `beta` that differs by more than half. Under `jit` and `vmap`
            such a parameter gives NaN.

        Raises:
            InputError: If the observable is missing or an array, or if the run was made without `derivatives`.

        Example:
            >>> import jax, jaxqmc
            >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
            >>> result = jaxqmc.simulate(model, beta=2.0, method="exact", derivatives=True)
            >>> doublons = result.function("double_occupancy")
            >>> print(f"{jax.grad(lambda U: doublons(U=U))(2.0):.3f}")
            -0.050
        """
        mean = self[name].mean
        if np.ndim(mean):
            raise InputError(f"{name} is an array, and only scalars are differentiated")
        if not self.derivatives:
            raise MissingObservable(_NO_DERIVATIVES)
        return tangent(self.problem, mean, lambda by: self[labels.label(name, by)].mean)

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
        if any(name in (f"chi_{x}", f"{x}_tau") for x in self.problem.operators):
            raise MissingObservable(f"there is no {name}: it needs a run with dynamics")
        if name in CATALOGUE and CATALOGUE[name].currents:
            raise MissingObservable(f"there is no {name}: it needs a run with currents")
        if name in CATALOGUE:
            raise MissingObservable(
                f"there is no {name}: it needs another option, method or model (see docs/observables.md), "
                "or the run began before the package had it"
            )
        try:
            return estimates[one_of("observable", name, estimates)]
        except InputError as error:
            raise MissingObservable(str(error)) from None

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._summary.estimates if not labels.split(name))

    def __contains__(self, name: object) -> bool:
        return name in self._summary.estimates

    def resample(self, names: str | Iterable[str], n: int = 1000, seed: int = 0) -> dict[str, NDArray[Any]]:
        """Draw joint bootstrap samples of observables, to propagate their errors with their correlations.

        Args:
            names: One observable or several.
            n: The number of draws.
            seed: The seed of the draws.

        Returns:
            For each name, an array whose first axis has the `n` draws. They scatter around the observable's mean by
            its error. What does not come from the bins, such as the entropy, is drawn independently of the rest.

        Raises:
            InputError: If an observable is missing, or `n` or `seed` is not a valid whole number.

        Example:
            >>> import jaxqmc
            >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
            >>> draws = jaxqmc.simulate(model, beta=2.0, sweeps=200, workers=1, chains=1).resample(["s_af_z", "s_af_x"])
            >>> ratio = draws["s_af_z"] / draws["s_af_x"]
            >>> ratio.shape, bool(0 < ratio.std() < 0.1)
            ((1000,), True)
        """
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
        """Write the estimates and the bins to an HDF5 file. Only a file written through `out=` can also be resumed.

        Args:
            path: The name of the file.
            overwrite: Whether to replace the file if it exists.

        Raises:
            InputError: If the file exists and is not to be replaced, or if another job is writing it.
        """
        target = files.as_path(path)
        with files.locked(target):
            if target.exists() and not overwrite:
                raise InputError(f"{target} exists: choose another name, or ask to overwrite it")
            hdf5.write(target, self._run, self._summary)

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to the plain values that `jaxqmc run --json` prints.

        Returns:
            A dictionary for strict JSON, in which whatever is not finite is None. docs/running.md lists its keys.
        """
        return formatting.as_dict(self._run, self._summary)

    def __str__(self) -> str:
        text = formatting.as_text(self._run, self._summary)
        return "\n".join([text, *(f"Warning: {warning}" for warning in self.warnings)])

    __repr__ = __str__


def load(path: files.PathLike) -> Result:
    """Open a result file, or the latest checkpoint of a run that is still going.

    Args:
        path: A file written through `out=` or by `Result.save`, with this release or an earlier one.

    Returns:
        The result as it was written.

    Raises:
        InputError: If the file cannot be read, is damaged, is not a result, or is from a later release.

    Example:
        >>> import jaxqmc
        >>> _ = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0), beta=2.0, method="exact", out="ring.h5")
        >>> jaxqmc.load("ring.h5").problem.beta
        2.0
    """
    return Result(*hdf5.read(files.as_path(path), states=False))


def record_of(result: Result) -> tuple[Run, Summary]:
    """What a result is made of, for the code that carries runs on. Readers use `results.queries`."""
    return result._run, result._summary
