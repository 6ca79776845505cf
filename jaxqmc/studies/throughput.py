"""Measuring which device, and how many chains, give a model the most sweeps a second."""

import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from jaxqmc import methods
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.runs import resources, simulate
from jaxqmc.runs.driver import quiet
from jaxqmc.runs.options import Options
from jaxqmc.runs.planning import Request, SamplingRequest
from jaxqmc.support.errors import InputError

_SECONDS = 5.0
"""The default time for which each trial measures."""
_CHAINS_EACH = (1, 4, 16, 64, 256, 1024, 4096)
"""The numbers of chains to try on each accelerator."""
_WORTHWHILE = 1.1
"""More chains cost memory and warm-up, so they have to raise the rate by this factor."""


class Trial(NamedTuple):
    """The speed of one choice of device, workers and chains."""

    device: str
    workers: int
    chains: int
    dtype: str
    sweeps_per_second: float
    """The sweeps of all the chains together, in a second of wall time."""
    seconds_to_start: float
    """The time taken by compiling and warm-up."""


def trials(model: Hubbard, keywords: Mapping[str, Any]) -> Iterator[Trial]:
    """On the CPU and on any accelerator, with more and more chains for as long as that pays."""
    options = Options.checked({"seconds": _SECONDS, **keywords})
    if not isinstance(request := Request.of(model, options), SamplingRequest):
        raise InputError("the exact method has no chains to measure")
    for device in [options.device] if options.device else dict.fromkeys(["cpu", resources.device()]):
        workers = options.workers if device == "cpu" else None
        rate = 0.0
        for chains in _chain_counts(request, device, workers):
            try:
                trial = _trial(model, options.keywords() | {"device": device, "workers": workers, "chains": chains})
            except (InputError, RuntimeError) as error:
                if rate and "memory" in str(error).lower():
                    break
                raise
            yield trial
            if trial.sweeps_per_second < _WORTHWHILE * rate:
                break
            rate = trial.sweeps_per_second


def best(found: list[Trial]) -> Trial:
    """The one with the fewest chains among those that are about as fast as any."""
    fastest = max(trial.sweeps_per_second for trial in found)
    return min((x for x in found if _WORTHWHILE * x.sweeps_per_second >= fastest), key=lambda trial: trial.chains)


def _chain_counts(request: Request, device: str, workers: int | None) -> list[int]:
    with resources.using(device, workers):
        if device != "cpu":
            return [len(resources.accelerators()) * each for each in _CHAINS_EACH]
        # A core takes further chains in turn, which gains nothing.
        batch = methods.named(request.method).batch(request.problem)
        return [(workers or resources.default_workers()) * each for each in sorted({1, batch})]


def _trial(model: Hubbard, keywords: dict[str, Any]) -> Trial:
    start = time.monotonic()
    with quiet():
        result = simulate(model, **keywords)
    facts = result.diagnostics
    seconds = facts["sampling_seconds"]
    rest = time.monotonic() - start - seconds
    return Trial(
        keywords["device"], facts["groups"], facts["chains"], result.settings["dtype"], result.sweeps / seconds, rest
    )
