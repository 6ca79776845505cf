"""The search for an automatic projection.

Short pilot runs, with random streams of their own, lengthen it until the bias that they foresee is negligible against
the error that the budget will reach. None of their samples enters the result, so the choice cannot bias it.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxqmc.models.levels import rough_gap
from jaxqmc.models.problem import Problem
from jaxqmc.projection import bias
from jaxqmc.record import Run
from jaxqmc.results.result import Result, record_of
from jaxqmc.runs import auxiliary
from jaxqmc.runs.workers.stopping import Stop
from jaxqmc.summary import analyse

_GAP_TIMES = 12
"""The first length to try, in inverse gaps."""
_SHARE = 1 / 8
"""The share of the budget that each pilot gets."""
_FEWEST_SWEEPS = 64
"""However small the budget, a pilot has so many sweeps over all its chains, so that it has error bars."""
_PILOT_WARMUP = 24
"""A pilot's sweeps of warm-up. It needs only rough values, and an automatic warm-up would take most of its time."""
_MOST_PILOTS = 4
"""This bounds the cost of the search at half of the budget."""
_LARGEST_STEP = 4
"""The largest factor from one length to the next, since a pilot cannot foresee more."""


def first_guess(problem: Problem) -> Problem:
    """The problem with the projection of the first pilot."""
    length = max(_GAP_TIMES / rough_gap(problem.model), bias.shortest_for_times(problem))
    return dataclasses.replace(problem, projection=bias.rounded(problem, length))


def choose(run: Run, path: Path | None, stop: Stop, simulate: Callable[..., Result]) -> bool:
    """Give `run` its length, unless stopped first. The pilots continue from their files if there are any."""
    first, chains = run.groups[0], run.chains
    shared = {**first.options, "seed": run.seeds[0] + 2**63, "chains": chains, "warmup": _PILOT_WARMUP}
    shared.pop("distribution", None)
    if run.problem.dynamics:
        # Of the dynamics, only the susceptibilities have a bias to estimate.
        shared |= {"dynamics": True, "tau_points": 2, "tau_max": run.problem.tau_max}
    simulate = partial(simulate, currents=run.problem.currents, operators=run.problem.operators)
    length, budget, fewest = run.problem.time, run.budget, max(12, math.ceil(_FEWEST_SWEEPS / chains))
    size: dict[str, Any] = {"sweeps": max(fewest, round(_SHARE * (budget.sweeps or 0)))}
    if budget.target_error:
        size = {"sweeps": fewest}
    elif budget.seconds:
        size = {"seconds": _SHARE * budget.seconds}
    for _ in range(_MOST_PILOTS):
        keywords = shared | size | {"projection": length}
        pilot = auxiliary.run_beside(run, path, "projection", stop, simulate, run.problem.model, keywords)
        if pilot is None:
            return False
        record, _ = record_of(pilot)
        shrinking, analysis = _shrinking(run, pilot), analyse(record)
        found = (bias.series_of(record, analysis), bias.remainders_of(record, analysis)) if analysis else ({}, {})
        needed = bias.length_for(pilot.problem, *found, shrinking, _LARGEST_STEP * run.problem.time)
        precise = not budget.target_error or shrinking**2 > _SHARE / 2
        if needed <= length and precise:
            break
        if not precise:
            size = {"sweeps": round(size["sweeps"] * _SHARE / shrinking**2)}
        longer = bias.rounded(run.problem, min(max(needed, length), _LARGEST_STEP * length))
        # A small step is an interpolation in all but name, and needs no further pilot.
        length, close = longer, precise and longer <= 2 * length
        if close:
            break
    auxiliary.adopt(run, dataclasses.replace(run.problem, projection=length), f"a projection of {length:g}")
    return True


def _shrinking(run: Run, pilot: Result) -> float:
    """The ratio of the errors that the whole budget will reach to those of the pilot."""
    budget, (first, *_) = run.budget, record_of(pilot)[0].groups
    spent = first.sweeps / budget.sweeps if budget.sweeps else first.seconds / (budget.seconds or math.inf)
    # The pilot lacks a user's functions and the distribution.
    targets = [x / np.max(pilot[name].error) for name, x in budget.target_error.items() if name in pilot]
    return float(np.nanmin([1, max(math.sqrt(spent), min(targets, default=0)) or math.sqrt(_SHARE)]))
