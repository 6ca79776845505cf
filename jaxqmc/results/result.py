"""The result of a run."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jaxqmc import methods
from jaxqmc.derivatives import labels
from jaxqmc.derivatives.tangent import tangent
from jaxqmc.models.problem import Problem
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.record import Run, Summary
from jaxqmc.results import dataset, formatting, joint, slopes, text
from jaxqmc.run_warnings import RunWarning
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.storage import hdf5
from jaxqmc.summary import summarise
from jaxqmc.support import files
from jaxqmc.support.errors import InputError, unknown, whole

if TYPE_CHECKING:
    import xarray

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
        """The derivatives by parameter, then by observable. Each also has a name, as in `result["dbinder/dU"]`.

        `temperature` may stand in place of `beta`.
        """
        return slopes.nested(self._summary.estimates, self.__getitem__)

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
        flags = self._summary.flagged(labels.as_stored(self.problem, name)[0], self.problem)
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
        stored, factor = labels.as_stored(self.problem, name)
        if stored not in self._summary.estimates:
            raise MissingObservable(self._why_missing(name, stored))
        return self._summary.estimates[name] if stored == name else factor * self._summary.estimates[stored]

    def _why_missing(self, name: str, stored: str) -> str:
        estimates, slope = self._summary.estimates, labels.split(str(name))
        if stored in self.withheld:
            return f"{name} is withheld: {self.withheld[stored]}"
        if not estimates:
            return f"there is no {name}: the run has measured nothing yet"
        if not labels.by_parameter(estimates) and (name == "specific_heat" or slope):
            return f"there is no {name}: {_NO_DERIVATIVES}"
        known = [*labels.parameters(self.problem), *["temperature"] * bool(self.problem.beta)]
        if slope and slope[1] not in known:
            return f"there is no derivative in {slope[1]}: choose from {', '.join(known)}"
        if any(name in (f"chi_{x}", f"{x}_tau") for x in self.problem.operators):
            return f"there is no {name}: it needs a run with dynamics"
        if name in CATALOGUE and CATALOGUE[name].currents:
            return f"there is no {name}: it needs a run with currents"
        if name in CATALOGUE:
            return (
                f"there is no {name}: it needs another option, method or model (see docs/reference/observables.md), "
                "or the run began before the package had it"
            )
        return unknown("observable", name, [x for x in estimates if bool(labels.split(x)) == bool(slope)])

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._summary.estimates if not labels.split(name))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and labels.as_stored(self.problem, name)[0] in self._summary.estimates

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
        return joint.draws(self._run, estimates, n, seed)

    def derive(self, function: Callable[[Mapping[str, Any]], Any]) -> Estimate:
        """Compute a function of this run's observables, with an error that allows for their correlations.

        The correlations of gaps, the entropy, the free energy and `order_histogram` are not known. Their share of the
        error is therefore added linearly, which is an upper bound.

        Args:
            function: It takes a mapping from the names of observables to plain numbers and arrays, and returns a real
                number or array. It is called about a thousand times, with values that scatter as the errors do.

        Returns:
            The estimate, whose mean is the function of the observables' means. It has no diagnostics and no bias: the
            run's warnings about those observables apply to it too. Its error is infinite where the function is not
            finite within the errors.

        Raises:
            InputError: If the function asks for a missing observable, or returns anything else.

        Example:
            >>> import jaxqmc
            >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
            >>> result = jaxqmc.simulate(model, beta=2.0, sweeps=200, workers=1, chains=1)
            >>> anisotropy = result.derive(lambda o: o["s_af_z"] / o["s_af_x"])
            >>> print(f"{anisotropy.mean:.1f}", anisotropy.error < 0.01)
            1.0 True
        """
        return joint.derived(self._run, self, function)

    def to_xarray(self) -> "xarray.Dataset":
        """Convert the observables to an xarray `Dataset`, with named axes. This needs the extra `tables`.

        The entries keep the order that they have in `result[name].mean`, so use `sortby` before you plot them.

        Returns:
            The variables `NAME` and `NAME_error` for each observable, with the run's parameters and `warnings` as
            attributes. The axes are `tau` for imaginary time, `omega` for Matsubara frequencies, `R1`, `R2`, ... for a
            displacement in cells, and `q1`, ... or `k1`, ... for a momentum in units of the reciprocal vectors. Others
            are `orbital_i` and `orbital_j` for the sites of a cell, `site`, `i` and `j` for the sites of the lattice,
            `m` and `order`. Cartesian components are the further coordinates `dx`, `qx`, `kx`, `x` and so on.

        Raises:
            ImportError: If xarray is not installed.

        Example:
            >>> import jaxqmc
            >>> data = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(4), U=4.0), beta=2.0, method="exact").to_xarray()
            >>> data["szsz"].dims, round(float(data["szsz"].sel(R1=-1)), 3)
            (('R1',), -0.058)
        """
        return dataset.dataset(self._run, self._summary)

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
            A dictionary for strict JSON, in which whatever is not finite is None.
            docs/reference/results.md lists its keys.
        """
        return formatting.as_dict(self._run, self._summary)

    def __str__(self) -> str:
        report = text.report(self._run, self._summary, verbose=False, advice="list(result) names every observable.")
        return "\n".join([report, *(f"Warning: {warning}" for warning in self.warnings)])

    def __repr__(self) -> str:
        sweeps = f", {self.sweeps} sweeps" * bool(self._run.groups)
        warnings = f", {len(self.warnings)} warning(s)" * bool(self.warnings)
        return f"<Result of {text.heading(self._run)}{sweeps}{warnings}>"

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        """IPython shows this for a result by itself, and `repr` for one in a list."""
        return {"text/plain": str(self)}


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
