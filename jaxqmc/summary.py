"""What a run has to say: its estimates, warnings and diagnostics."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxqmc import methods
from jaxqmc.derivatives import estimates as derivatives
from jaxqmc.derivatives.labels import split
from jaxqmc.dynamics import gaps, late_times, matsubara
from jaxqmc.lctaux.dynamics import readout as displaced
from jaxqmc.lctaux.readout import COMPANION
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.projection import bias
from jaxqmc.record import VOID_KINDS, Run
from jaxqmc.statistics.accumulator import ORDER
from jaxqmc.statistics.analysis import HISTOGRAM, Analysis
from jaxqmc.statistics.diagnostics import judge
from jaxqmc.statistics.estimate import Estimate

UNFINISHED = "The run has not finished"
MISSED = "The budget ran out before the target error"

_ROUNDING = {"float64": 1e-11, "float32": 1e-5}
_FEWEST_SWEEPS_FOR_TARGET = 200
_PENDING_ENTROPY = "The entropy's auxiliary runs have not finished. If they are no longer going, resume the run."


@dataclass(frozen=True)
class Summary:
    estimates: dict[str, Estimate]
    warnings: list[str]
    withheld: dict[str, str]
    diagnostics: dict[str, Any]
    finished: bool

    @property
    def sampled(self) -> bool:
        """Whether the run's own chains have met the budget."""
        return self.finished or _PENDING_ENTROPY in self.warnings


def _one_order(run: Run) -> bool:
    """Whether the expansion order has one distribution in all groups, as it need not in a merged run."""
    kinds = [
        (group.options | {"derivatives": None}, group.settings.get("gamma"), group.projection) for group in run.groups
    ]
    return all(kind == kinds[0] for kind in kinds)


def analyse(run: Run) -> Analysis | None:
    """None if nothing has been measured."""
    accumulators = [
        derivatives.changed(group.accumulator, derivatives.without_slopes) for group in run.groups if group.accumulator
    ]
    if not accumulators:
        return None
    companions = {
        name: x
        for accumulator in accumulators
        for name, x in accumulator.bins.sums.items()
        if name.startswith(COMPANION)
    }
    accumulators = accumulators if _one_order(run) else [accumulator.centred() for accumulator in accumulators]
    accumulators = [accumulator.padded(companions) for accumulator in accumulators]
    readout = methods.readout(run.method)
    rounding = max(_ROUNDING[group.settings["dtype"]] for group in run.groups)
    scale = run.problem.time / run.problem.model.lattice.n_sites
    grains = {name: scale * x.grain for name, x in CATALOGUE.items() if x.grain and name not in run.functions}
    return Analysis(
        accumulators, partial(readout.observables, run.problem), rounding, grains, pace=displaced.pace(run.problem)
    )


def summarise(run: Run) -> Summary:
    if run.method == methods.EXACT:
        return _exact(run)
    analysis = analyse(run)
    withheld = dict(methods.readout(run.method).withheld(run.problem))
    if analysis:
        withheld |= matsubara.unresolved({name: x.error for name, x in analysis.estimates.items()})
    if not _one_order(run):
        withheld |= dict.fromkeys((ORDER, HISTOGRAM), "it depends on settings in which the merged runs differ")
    estimates = {n: x for n, x in (analysis.estimates if analysis else {}).items() if n not in withheld}
    if analysis and run.problem.ground_state and run.problem.dynamics:
        fitted, undetermined = gaps.assess(run.problem, analysis, run.functions)
        estimates, withheld = estimates | fitted, undetermined | withheld
    slopes = derivatives.summarise(run, analysis, estimates | run.extras, withheld)
    estimates, withheld = estimates | slopes.estimates, withheld | slopes.withheld
    targets, measured = run.budget.target_error, estimates | slopes.measured
    missed = [n for n, x in targets.items() if n not in measured or not np.max(measured[n].error) <= x]
    # A short run's error bar is itself noisy, and would meet a target by luck.
    trusted = analysis and not analysis.too_short and analysis.sweeps >= _FEWEST_SWEEPS_FOR_TARGET
    finished = bool(targets and trusted and not missed) or all(g.spent(run.budget) >= 1 for g in run.groups)
    checks = partial(methods.readout(run.method).checks, run.problem)
    warnings = [
        *run.incidents,
        *(judge(analysis, checks).warnings if analysis else []),
        *slopes.warnings,
        *_health(run),
    ]
    warnings += late_times.warnings(run.problem, analysis) if analysis else []
    if analysis and run.problem.ground_state:
        built_in = {name: x for name, x in estimates.items() if name not in run.functions}
        assessed, doubts = bias.assess(run.problem, analysis, built_in, slopes.ladders)
        estimates, warnings = estimates | assessed, warnings + doubts
    if finished and run.entropy and "entropy" not in run.extras:
        finished = False
        warnings.append(_PENDING_ENTROPY)
    elif not finished:
        stage = (
            ""
            if analysis
            else ", and is choosing its projection"
            if run.searching
            else ", and has measured nothing yet"
        )
        warnings.append(f"{UNFINISHED}{stage}. If it is no longer going, resume it from its file.")
    elif missed:
        warnings.append(f"{MISSED} of {', '.join(missed)}. Run longer.")
    return Summary(estimates | run.extras, warnings, withheld, _diagnostics(run, analysis), finished)


def _exact(run: Run) -> Summary:
    withheld = {}
    for name, estimate in run.extras.items():
        if split(name) and np.isnan(estimate.mean):
            withheld[name] = "there is no single slope here, as where the ground state is degenerate"
        elif name.startswith("chi_") and np.isinf(estimate.mean):
            withheld[name] = "it is infinite, as its operator reaches a level no higher than the ground state"
    return Summary({name: x for name, x in run.extras.items() if name not in withheld}, [], withheld, {}, True)


def _health(run: Run) -> list[str]:
    found = []
    if unsettled := [g.warmup.sweeps for g in run.groups if g.warmup.done and not g.warmup.settled]:
        found.append(
            f"The chains were still drifting after {max(unsettled)} sweeps of warm-up. "
            "Start again with a longer warm-up (warmup=, --warmup)."
        )
    # Each repeat conditions one sweep on being sound, which matters only if they are common.
    if any(sum(group.repeats.values()) > max(3, group.sweeps / 100) for group in run.groups):
        found.append(
            "Many sweeps had to be repeated with safer settings, which may bias a run this short. "
            "Run longer, or start again with a longer warm-up."
        )
    return found


def _diagnostics(run: Run, analysis: Analysis | None) -> dict[str, Any]:
    groups = run.groups
    return {
        "chains": sum(group.chains for group in groups),
        "groups": len(groups),
        "device": "+".join(sorted({group.device for group in groups})),
        "warmup_sweeps": max(group.warmup.sweeps for group in groups),
        "sampling_seconds": max(group.seconds for group in groups),
        "blocks": len(analysis.blocks.counts) if analysis else 0,
        "max_drift": max(group.drift for group in groups),
        **{f"{kind}_repeats": sum(group.repeats[kind] for group in groups) for kind in VOID_KINDS},
        "warmup_repeats": sum(group.warmup_repeats for group in groups),
    }
