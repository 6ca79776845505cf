"""The warnings about how the chains of a run have behaved, beyond the statistics of their samples."""

from jaxqmc import methods
from jaxqmc.record import Run
from jaxqmc.run_warnings import RunWarning, WarningKind
from jaxqmc.statistics.analysis import Analysis
from jaxqmc.statistics.assumptions import may_be_cold
from jaxqmc.statistics.estimate import Estimate

_DENSITY_TOLERANCE = 0.01
"""The search for μ is good to a few thousandths in the density. A run warns if it is further off than this, or
than a tenth of the density of particles or of holes.
"""


def warnings(run: Run, analysis: Analysis | None, estimates: dict[str, Estimate]) -> list[RunWarning]:
    """All of those warnings. A run that has measured nothing has no `analysis`."""
    if not analysis:
        return _troubled(run)
    return _troubled(run) + _cold(run, analysis) + _frozen(run, analysis) + _missed_density(run, estimates)


def _troubled(run: Run) -> list[RunWarning]:
    """The warnings about warm-up and repeated sweeps."""
    found = []
    if drifting := [g.warmup.sweeps for g in run.groups if g.warmup.done and not g.warmup.stationary]:
        message = (
            f"The chains were still drifting after {max(drifting)} sweeps of warm-up. "
            "Start again with a longer warm-up (warmup=, --warmup)."
        )
        found.append(RunWarning(WarningKind.SHORT_WARMUP, message))
    # Each repeat conditions one sweep on being valid, which matters only if repeats are common.
    if any(sum(group.repeats.values()) > max(3, group.sweeps / 100) for group in run.groups):
        message = (
            "Many sweeps had to be repeated with safer settings, which may bias a run this short. "
            "Run longer, or start again with a longer warm-up."
        )
        found.append(RunWarning(WarningKind.REPEATED_SWEEPS, message))
    return found


def _cold(run: Run, analysis: Analysis) -> list[RunWarning]:
    """A warning if the user has chosen the warm-up, and the chains are too short to show that it sufficed."""
    chosen = [group.warmup.sweeps for group in run.groups if group.warmup.requested is not None]
    if not chosen or analysis.too_short or not may_be_cold(min(chosen), analysis.chain_length, analysis.tau):
        return []
    message = (
        f"Chains of {analysis.chain_length:.0f} sweeps cannot show that a warm-up of {min(chosen)} has sufficed, "
        f"with an autocorrelation time of {analysis.tau:.1f} or more. Use fewer and longer chains, or a longer warm-up."
    )
    return [RunWarning(WarningKind.SHORT_WARMUP, message)]


def _frozen(run: Run, analysis: Analysis) -> list[RunWarning]:
    """A warning if some sites have kept their state for a good part of a chain."""
    frozen = methods.readout(run.method).frozen
    if not frozen or not frozen(run.problem, analysis.halves(), analysis.chain_length / 2):
        return []
    message = (
        "Some sites keep their state for much of the run, so the results may depend on how the chains started. "
        "Run longer chains, or compare several seeds. A higher temperature or a weaker U lets the sites change sooner."
    )
    return [RunWarning(WarningKind.FROZEN_SITES, message)]


def _missed_density(run: Run, estimates: dict[str, Estimate]) -> list[RunWarning]:
    """A warning if the μ that the run has chosen gives another density than was asked for."""
    wanted, found = run.problem.density, estimates.get("density")
    if run.method != methods.SIGNED or wanted is None or not found:
        return []
    if not abs(found.mean - wanted) > min(_DENSITY_TOLERANCE, 0.1 * min(wanted, 2 - wanted)) + 3 * found.error:
        return []
    message = (
        f"The results are for mu = {run.problem.model.mu:g}, where the density is {found} and not {wanted:g}. "
        "Give mu in place of the density, and correct it by the difference over the compressibility."
    )
    return [RunWarning(WarningKind.DENSITY_MISSED, message)]
