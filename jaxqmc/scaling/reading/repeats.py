"""Runs that differ only in their seed, merged into one point."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from jaxqmc.results import merge, queries
from jaxqmc.scaling.reading.sources import RunPoint, from_result
from jaxqmc.statistics import Estimate
from jaxqmc.support.errors import InputError


def merge_repeats(runs: Sequence[RunPoint], names: Sequence[str]) -> list[RunPoint]:
    """Each warning of a point begins with the place of the runs that it is about."""
    groups = defaultdict(list)
    for run in runs:
        groups[frozenset(run.settings.items())].append(run)
    return [_merged(group, names) for group in groups.values()]


def _merged(group: Sequence[RunPoint], names: Sequence[str]) -> RunPoint:
    runs, notes = _independent(group)
    point, place, sources = runs[0], _place(runs), runs
    if len(runs) > 1:
        results = [run.result for run in runs if run.result is not None]
        if len(results) == len(runs) and all(queries.identity(r) == queries.identity(results[0]) for r in results):
            point = from_result(place, merge(results), names)
            sources = [point]
        else:
            point = _averaged(place, runs, names)
        notes += _disagreements(runs, names)
    warnings = [f"{_place([run for run in sources if w in run.warnings])}: {w}" for w in point.warnings]
    return replace(point, warnings=list(dict.fromkeys([*warnings, *(f"{place}: {note}" for note in notes)])))


def _place(runs: Sequence[RunPoint]) -> str:
    return runs[0].place if len(runs) == 1 else f"{runs[0].place} and {len(runs) - 1} other seed(s)"


def _independent(group: Sequence[RunPoint]) -> tuple[list[RunPoint], list[str]]:
    """Of runs that share a seed, such as a checkpoint and its finished run, only the longest counts."""
    for index, run in enumerate(group):
        for other in group[:index]:
            if [(e.mean, e.error) for e in other.estimates] == [(e.mean, e.error) for e in run.estimates] and (
                other.seeds == run.seeds
            ):
                raise InputError(f"{other.place} and {run.place} are the same run: give it once")
    kept: list[RunPoint] = []
    notes = []
    for run in sorted(group, key=lambda run: -np.nan_to_num(run.sweeps)):
        if any(run.seeds & other.seeds for other in kept):
            notes.append(f"{run.place} was left out, as it repeats this point with the same seed")
        else:
            kept.append(run)
    return kept, notes


def _averaged(place: str, runs: Sequence[RunPoint], names: Sequence[str]) -> RunPoint:
    """Weighted by sweeps where they are known: a run's error is noisy, and often grows with its mean."""
    sweeps = np.array([run.sweeps for run in runs])
    estimates = []
    for index, name in enumerate(names):
        for run in runs:
            if not (np.isfinite(run.estimates[index].mean) and run.estimates[index].error > 0):
                raise InputError(f"{run.place}: {name} is {run.estimates[index]}, but a fit needs a positive error")
        mean, error, bias = np.transpose([(e.mean, e.error, e.bias) for e in (run.estimates[index] for run in runs)])
        weights = sweeps if np.all(sweeps > 0) else error**-2
        weights = weights / weights.sum()
        estimates.append(Estimate(weights @ mean, np.linalg.norm(weights * error), bias=weights @ bias))
    seeds = frozenset(seed for run in runs for seed in run.seeds)
    warnings, correlation = [w for run in runs for w in run.warnings], np.mean([run.correlation for run in runs])
    return RunPoint(place, runs[0].settings, seeds, sweeps.sum(), estimates, warnings, None, float(correlation))


def _disagreements(runs: Sequence[RunPoint], names: Sequence[str]) -> Iterator[str]:
    """Merging hides from the fit's χ² how far the runs scatter."""
    for index, name in enumerate(names):
        mean, error = np.transpose([(run.estimates[index].mean, run.estimates[index].error) for run in runs])
        if np.all(error > 0):
            chi2 = np.sum(((mean - np.average(mean, weights=error**-2)) / error) ** 2)
            if special.chdtrc(len(runs) - 1, chi2) < 1e-4:
                yield (
                    f"the seeds disagree on {name}, with chi2/dof = {chi2 / (len(runs) - 1):.3g}, so the "
                    "point's error is too small: lengthen the runs"
                )
