"""Several observables of one run together: draws of them, and functions of them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from jaxqmc.derivatives.estimates import analyses
from jaxqmc.derivatives.labels import as_stored, split
from jaxqmc.record import Run
from jaxqmc.statistics.analysis import HISTOGRAM, Analysis
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.statistics.propagation import propagate
from jaxqmc.summary import analyse
from jaxqmc.support.arrays import Arrays, Floats
from jaxqmc.support.errors import InputError


class Estimates(Protocol):
    """The estimates of a run by name, as a `Result` offers them."""

    def __getitem__(self, name: str) -> Estimate: ...
    def __iter__(self) -> Iterator[str]: ...
    def __contains__(self, name: object) -> bool: ...


def draws(run: Run, estimates: Mapping[str, Estimate], count: int, seed: int) -> Arrays:
    """Joint bootstrap draws of the run's `estimates`. What does not come from the bins is drawn independently."""
    found: Arrays = {}
    for analysis, names in _by_analysis(run, estimates):
        drawn = analysis.resample([stored for stored, _ in names.values()], count, seed)
        found |= {name: factor * drawn[stored] for name, (stored, factor) in names.items()}
    normal = np.random.default_rng([seed, 1]).standard_normal
    return {
        name: found[name] if name in found else x.mean + x.error * normal((count, *np.shape(x.mean)))
        for name, x in estimates.items()
    }


def derived(run: Run, estimates: Estimates, function: Callable[[Mapping[str, Any]], Any]) -> Estimate:
    """A user's function of the run's observables, with its error."""
    if not callable(function):
        raise InputError(f'derive needs a function, such as lambda o: o["s_af_z"] / o["s_af_x"], not {function!r:.60}')
    read: dict[str, Estimate] = {}

    def evaluate(values: Mapping[str, Any]) -> Floats:
        return _real(function(_Values(estimates, values, read)))

    with np.errstate(all="ignore"):
        evaluate({})
    while True:
        inputs = dict(read)
        estimate = propagate(evaluate, inputs, *_deviations(run, inputs))
        if len(read) == len(inputs):  # Away from the means, a function with branches may have read further names.
            return estimate


class _Values(Mapping[str, Any]):
    """What the user's function sees: the `values`, and the means of all else. Each name that it asks for is `read`."""

    def __init__(self, estimates: Estimates, values: Mapping[str, Any], read: dict[str, Estimate]) -> None:
        self._estimates, self._values, self._read = estimates, values, read

    def __getitem__(self, name: str) -> Any:
        if name not in self._read:
            self._read[name] = self._estimates[name]
        # This is a copy, so that the function cannot change the result.
        return np.array(self._values.get(name, self._read[name].mean))[()]

    def __contains__(self, name: object) -> bool:
        return name in self._estimates

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(list(self._estimates))


def _real(value: Any) -> Floats:
    if (array := np.asarray(value)).dtype.kind not in "biuf":
        raise InputError(f"the function must return a real number or an array of them, not {value!r:.60}")
    return array.astype(float)


def _deviations(run: Run, estimates: Mapping[str, Estimate]) -> tuple[Arrays, Arrays]:
    """The jackknife's deviations of the estimates that share their blocks, and the errors that those leave out."""
    deviations: Arrays = {}
    unexplained: Arrays = {}
    parts = _by_analysis(run, estimates)
    for analysis, names in parts:
        # In a merged run, only some of the chains may have measured derivatives.
        if np.array_equal(analysis.blocks.counts, parts[0][0].blocks.counts):
            for name, (stored, factor) in names.items():
                deviations[name] = factor * analysis.deviations(stored, [other for other, _ in names.values()])
                explained = np.sum((factor * analysis.deviations(stored)) ** 2, axis=0)
                unexplained[name] = np.sqrt(np.maximum(estimates[name].error ** 2 - explained, 0))
    return deviations, unexplained


def _by_analysis(run: Run, names: Iterable[str]) -> list[tuple[Analysis, dict[str, tuple[str, float]]]]:
    """Each analysis of the bins that gives some of these names, with the `as_stored` form of those."""
    left = {name: as_stored(run.problem, name) for name in names}
    left = {name: x for name, x in left.items() if x[0] not in run.extras and name != HISTOGRAM}
    values = analyse(run) if left else None
    if values is None:
        return []
    of_derivatives = analyses(run, values).values() if any(map(split, left)) else ()
    found = []
    for analysis in [values, *of_derivatives]:
        if own := {name: left.pop(name) for name, (stored, _) in list(left.items()) if stored in analysis.estimates}:
            found.append((analysis, own))
    return found
