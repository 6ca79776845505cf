"""Joining independent runs of one model."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jaxqmc.record import Budget, Run, differences, identity, shared_operators, without_measured
from jaxqmc.results.result import Result, load
from jaxqmc.run_warnings import WarningKind
from jaxqmc.statistics import Estimate
from jaxqmc.summary import summarise
from jaxqmc.support import files
from jaxqmc.support.errors import InputError


def merge(results: Iterable[Result | files.PathLike]) -> Result:
    """Join independent runs of one model into one result, with a smaller error bar.

    The bins of all the runs are analysed together. The result has the observables that all of them have. Runs with
    automatic projections merge whatever lengths they chose, and the result names the shortest.

    Args:
        results: Results or the names of their files. They must be of one model and method, with different seeds.

    Returns:
        The joint result. It can be saved and merged again, but not resumed.

    Raises:
        InputError: If the runs differ in their model or method, share a seed, or are exact.

    Example:
        >>> import jaxqmc
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
        >>> runs = [jaxqmc.simulate(model, beta=2.0, sweeps=200, workers=1, chains=1, seed=seed) for seed in (1, 2)]
        >>> jaxqmc.merge(runs).sweeps
        400
    """
    if isinstance(results, Result | str) or not isinstance(results, Iterable):
        raise InputError("merge takes a list of results or files")
    parts = [result if isinstance(result, Result) else load(result) for result in results]
    if not parts:
        raise InputError("there are no results to merge")
    runs = [part._run for part in parts]
    first = runs[0]
    automatic = all(run.automatic for run in runs)
    owners: dict[bytes, int] = {}
    for number, run in enumerate(runs, 1):
        if found := differences(*(without_measured(identity(x if automatic else _fixed(x))) for x in (run, first))):
            raise InputError(f"only runs of one model and method merge, but in run {number} {found}")
        if not run.groups:
            raise InputError("exact results have no bins to merge")
        for stream in (stream.tobytes() for group in run.groups for stream in group.streams):
            if owners.setdefault(stream, number) != number:
                raise InputError(
                    f"runs {owners[stream]} and {number} use the same random stream (seed "
                    f"{', '.join(map(str, run.seeds))}), so they are not independent: give each its own seed"
                )
    problems = [run.problem for run in runs]
    merged = Run(
        dataclasses.replace(
            min(problems, key=lambda problem: problem.time),
            currents=all(problem.currents for problem in problems),
            operators=shared_operators(problems),
        ),
        first.method,
        [seed for run in runs for seed in run.seeds],
        # Each part had a budget of its own; the least that any has measured is one that all have met.
        Budget(sweeps=max(1, min(group.sweeps for run in runs for group in run.groups))),
        [name for name in first.functions if all(name in run.functions for run in runs)],
        [
            dataclasses.replace(group, sweeps_before=0, projection=group.projection or run.problem.projection)
            for run in runs
            for group in run.groups
        ],
        extras=_averaged_extras(parts),
        incidents=[incident for run in runs for incident in run.incidents],
        automatic=automatic,
    )
    summary = summarise(merged)
    # Whether a budget was met is a matter of the parts, and not of the one that stands in above.
    budgetary = (WarningKind.UNFINISHED, WarningKind.TARGET_MISSED)
    unmet = [x for part in parts for x in part.warning_details if x.kind in budgetary]
    warnings = list(dict.fromkeys([*unmet, *(x for x in summary.warnings if x.kind not in budgetary)]))
    return Result(merged, dataclasses.replace(summary, warnings=warnings, finished=all(p.finished for p in parts)))


def _fixed(run: Run) -> Run:
    return dataclasses.replace(run, automatic=False)


def _averaged_extras(parts: list[Result]) -> dict[str, Estimate]:
    """The entropy and the free energy, averaged over the runs that have them in proportion to their sweeps."""
    extras = {}
    for name in dict.fromkeys(name for part in parts for name in part._run.extras):
        sweeps, mean, error = np.transpose([(p.sweeps, p[name].mean, p[name].error) for p in parts if name in p])
        extras[name] = Estimate(sweeps @ mean / sweeps.sum(), np.linalg.norm(sweeps * error) / sweeps.sum())
    return extras
