"""From the record of a run to what it has to say: its estimates, warnings and diagnostics."""

from functools import partial
from typing import Any

import numpy as np

from jaxqmc import health, methods
from jaxqmc.derivatives import estimates as derivatives
from jaxqmc.derivatives.labels import split, unit_of
from jaxqmc.dynamics import gaps, late_times, matsubara
from jaxqmc.models import degeneracy
from jaxqmc.models.problem import Problem
from jaxqmc.observables import currents, doping
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.observables.derived import PEAKS
from jaxqmc.observables.one_body import described
from jaxqmc.projection import bias
from jaxqmc.record import REPEAT_CAUSES, Run, Summary
from jaxqmc.run_warnings import RunWarning, WarningKind
from jaxqmc.sampling.samples import Kind
from jaxqmc.statistics import sign
from jaxqmc.statistics.accumulator import ORDER
from jaxqmc.statistics.analysis import HISTOGRAM, Analysis
from jaxqmc.statistics.diagnostics import diagnose
from jaxqmc.statistics.estimate import Estimate

_FEWEST_SWEEPS_FOR_TARGET = 200
"""A shorter run cannot meet a target error. Its error bar is itself so noisy that it would do so by luck."""


def analyse(run: Run) -> Analysis | None:
    """The statistical analysis of the run's values, without derivatives. None if nothing has been measured."""
    parts = [group.accumulator.mapped(derivatives.without_slopes) for group in run.groups if group.accumulator]
    if not parts:
        return None
    parts = [part.padded(Kind.EXCESS, parts) for part in parts]
    readout = methods.readout(run.method)
    # A run that an earlier release began keeps the estimates that it had.
    recent = all(readout.recent_with in part.bins.sums for part in parts)
    peaks = {ratio: (peak,) for ratio, peak in PEAKS.items() if recent and ratio not in run.functions}
    analysis = Analysis(
        parts if _one_order_distribution(run) else [part.centred() for part in parts],
        partial(readout.judged, run.problem, readout.withheld(run.problem)),
        rounding=max(group.settings.rounding for group in run.groups),
        controls=readout.controls,
        quanta={name: x for name, x in quanta(run.problem).items() if name not in run.functions},
        autocorrelation_from=readout.autocorrelation_from(run.problem) | peaks,
        unit_of=partial(unit_of, run.problem),
        fit_pieces=recent,
        unseen=readout.unseen(run.problem, run.sweeps),
    )
    late_times.widen(run.problem, analysis, run.functions, _has_worm(run))
    return analysis


def quanta(problem: Problem) -> dict[str, float]:
    """For each observable that counts rare excitations, what a sweep with one excitation would measure."""
    scale = problem.time / problem.model.lattice.n_sites
    return {name: scale * x.quantum for name, x in CATALOGUE.items() if x.quantum}


def summarise(run: Run) -> Summary:
    """Analyse all that the run has measured so far."""
    if not run.groups:
        return _without_chains(run)
    problem, readout, analysis = run.problem, methods.readout(run.method), analyse(run)
    estimates, withheld = _values(run, analysis)
    warnings, measured = [*run.incidents], estimates
    if analysis and run.method == methods.SIGNED and sign.is_lost(estimates["sign"].mean, estimates["sign"].error):
        reason = "the average sign is not clearly above zero"
        withheld |= {name: reason for name in estimates if name not in sign.UNAFFECTED}
        withheld |= dict.fromkeys(("entropy", "free_energy") * run.entropy, reason)
        warnings.append(RunWarning(WarningKind.SIGN_PROBLEM, sign.advice(estimates["sign"])))
        estimates = measured = {name: x for name, x in estimates.items() if name not in withheld}
    elif analysis:
        slopes = derivatives.summarise(run, analysis, estimates | run.extras, withheld)
        estimates, withheld = estimates | slopes.estimates, withheld | slopes.withheld
        measured = estimates | slopes.measured
        warnings += diagnose(analysis, partial(readout.checks, problem), readout.bounded) + slopes.warnings
        warnings += health.warnings(run, analysis, estimates)
        warnings += late_times.warnings(problem, analysis, run.functions, _has_worm(run))
        if problem.ground_state:
            built_in = {name: x for name, x in estimates.items() if name not in run.functions}
            series = bias.series_of(run, analysis) | slopes.series
            biased, too_short = bias.assess(problem, series, bias.remainders_of(run, analysis), built_in)
            estimates, warnings = estimates | biased, warnings + too_short + _degeneracy(run, estimates)
            warnings += gaps.upper_bounds(problem, built_in)
    else:
        warnings += health.warnings(run, analysis, estimates)
    fixed = _by_symmetry(run, estimates)
    finished, unmet = _progress(run, analysis, measured | fixed)
    return Summary(estimates | run.extras | fixed, warnings + unmet, withheld, _diagnostics(run, analysis), finished)


def _without_chains(run: Run) -> Summary:
    """The summary of exact values. Those that do not exist are withheld."""
    withheld = doping.undefined(run.problem.model.lattice) | currents.withheld(run.problem)
    for name, estimate in run.extras.items():
        if split(name) and np.isnan(estimate.mean):
            withheld[name] = "there is no single slope here, as where the ground state is degenerate"
        elif described(run.problem, name).dynamic and np.isinf(estimate.mean).any():
            withheld[name] = "it is infinite, as its operator reaches a level no higher than the ground state"
    estimates = {name: x for name, x in run.extras.items() if name not in withheld}
    return Summary(estimates | _by_symmetry(run, estimates), [], withheld, {}, True)


def _by_symmetry(run: Run, estimates: dict[str, Estimate]) -> dict[str, Estimate]:
    """The values that need no measurement at half filling, so that a scan in μ has them at every point."""
    if not estimates or run.problem.asymmetry or run.method == methods.SIGNED:
        return {}
    values = doping.by_symmetry(run.problem) | ({"sign": 1.0} if run.groups else {})
    # Like any constant that chains measure, they get the error of the rounding.
    error, tau = (run.groups[0].settings.rounding, 0.5) if run.groups else (0.0, 0.0)
    return {name: Estimate(x, error, tau) for name, x in values.items() if name not in estimates}


def _has_worm(run: Run) -> bool:
    """Whether every group has measured with a worm chain. One that an earlier version began has none."""
    measured = [group.accumulator.bins.sums for group in run.groups if group.accumulator]
    return all(any(key.kind is Kind.EXCESS for key in sums) for sums in measured)


def _one_order_distribution(run: Run) -> bool:
    """Whether the expansion order has the same distribution in all groups, as it need not in a merged run."""
    kinds = [({**x.options, "derivatives": None}, x.settings.vertex_shift, x.projection) for x in run.groups]
    return all(kind == kinds[0] for kind in kinds)


def _values(run: Run, analysis: Analysis | None) -> tuple[dict[str, Estimate], dict[str, str]]:
    """The estimates of the sampled observables and the gaps, and the reasons for those that are withheld."""
    withheld, sampled = dict(methods.readout(run.method).withheld(run.problem)), analysis.estimates if analysis else {}
    withheld |= matsubara.unresolved({name: x.error for name, x in sampled.items()})
    if not _one_order_distribution(run):
        withheld |= dict.fromkeys((ORDER, HISTOGRAM), "it depends on settings in which the merged runs differ")
    estimates = {name: x for name, x in sampled.items() if name not in withheld}
    if analysis and run.problem.ground_state and run.problem.dynamics:
        fitted, undetermined = gaps.assess(run.problem, analysis, run.functions)
        return estimates | fitted, undetermined | withheld
    return estimates, withheld


def _progress(run: Run, analysis: Analysis | None, measured: dict[str, Estimate]) -> tuple[bool, list[RunWarning]]:
    """Whether the run has finished, and a warning if it has not, or if it has missed a target error."""
    targets = run.budget.target_error
    missed = tuple(name for name, x in targets.items() if name not in measured or not np.max(measured[name].error) <= x)
    trusted = analysis and not analysis.too_short and analysis.sweeps >= _FEWEST_SWEEPS_FOR_TARGET
    if not (targets and trusted and not missed) and any(group.spent(run.budget) < 1 for group in run.groups):
        early = (
            f", and is choosing its {'projection' if run.automatic else 'μ'}"
            if run.searching
            else ", and has measured nothing yet"
        )
        message = f"The run has not finished{'' if analysis else early}. "
        return False, [
            RunWarning(WarningKind.UNFINISHED, f"{message}If it is no longer going, resume it from its file.")
        ]
    if run.entropy and "entropy" not in run.extras and "energy" in measured:
        message = "The entropy's auxiliary runs have not finished. If they are no longer going, resume the run."
        return False, [RunWarning(WarningKind.ENTROPY_PENDING, message, ("entropy", "free_energy"))]
    message = f"The budget ran out before the target error of {', '.join(missed)}. Run longer."
    return True, [RunWarning(WarningKind.TARGET_MISSED, message, missed)] if missed else []


def _degeneracy(run: Run, estimates: dict[str, Estimate]) -> list[RunWarning]:
    """A warning if the ground state that a projection reaches depends on its trial state."""
    model = run.problem.model
    # Without any interaction, what would depend on it is withheld instead.
    if not model.site_interactions().any() or not (cause := degeneracy.cause(model)):
        return []
    message = (
        f"The ground state is degenerate, since {cause}. Every observable but the energy and its parts may depend on "
        "the trial state, and differ from the mean over all ground states. Use a large beta in place of the projection."
    )
    unique = ("energy", "kinetic_up", "kinetic_down", "interacting_double_occupancy", ORDER, HISTOGRAM)
    return [RunWarning(WarningKind.DEGENERATE, message, tuple(name for name in estimates if name not in unique))]


def _diagnostics(run: Run, analysis: Analysis | None) -> dict[str, Any]:
    groups = run.groups
    return {
        "chains": run.chains,
        "groups": len(groups),
        "device": "+".join(sorted({group.device for group in groups})),
        "warmup_sweeps": max(group.warmup.sweeps for group in groups),
        "sampling_seconds": max(group.seconds for group in groups),
        "blocks": len(analysis.blocks.counts) if analysis else 0,
        "max_drift": max(group.drift for group in groups),
        **{f"{kind}_repeats": sum(group.repeats[kind] for group in groups) for kind in REPEAT_CAUSES},
        "warmup_repeats": sum(group.warmup_repeats for group in groups),
    }
