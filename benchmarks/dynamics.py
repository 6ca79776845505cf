"""Do the error bars of the dynamics hold? Many short independent runs, against exact diagonalisation.

For each case and quantity: the share of 95% intervals that hold the exact value, which should be 92 to 98%, the mean
and spread of (value − exact)/error, and the median tail index.
τ₁ is the first time after 0, and the last is β/2 or tau_max.
"""

import numpy as np
from calibration import LADDER, RING, SIX, case, chosen_cases, short_runs

import jaxqmc

CASES = dict(
    [
        case("lctaux", RING, 4, 0.15, 500, beta=10, tau_points=17),
        case("lctaux", LADDER, -4, 0.5, 400, beta=3, tau_points=17),
        case("lctaux", SIX, 4, 0.5, 600, projection=30, tau_points=17, tau_max=4),
    ]
)


def quantities(exact):
    """By label, the names and entries whose intervals are counted together."""
    last = -1 if exact.problem.ground_state else len(exact.problem.tau) // 2
    order, others = ("cdw", "af_z") if exact.problem.model.U < 0 else ("af_z", "cdw")
    found = {f"chi_{channel}": [(f"chi_{channel}", ())] for channel in (order, others)}
    for label, index in (("τ₁", 1), ("the last time", last)):
        found[f"s_{order}_tau at {label}"] = [(f"s_{order}_tau", index)]
        found[f"green_local at {label}"] = [(f"green_local_{spin}", index) for spin in ("up", "down")]
    if exact.problem.ground_state:
        return found | {"gap_af_z": [("gap_af_z", ())], "gap_up, gap_down": [("gap_up", ()), ("gap_down", ())]}
    return found | {"Im G(iω₀)": [(f"matsubara_green_{spin}_imag", 0) for spin in ("up", "down")]}


def calibrate(label, count):
    model, options = CASES[label]
    times = {name: x for name, x in options.items() if name not in ("method", "sweeps")}
    exact = jaxqmc.simulate(model, method="exact", dynamics=True, **times)
    runs = list(short_runs(model, options | {"dynamics": True}, count))
    print(f"\n{label}: {np.mean([bool(x.warnings) for x in runs]):.0%} of {len(runs)} runs warn")
    print("| quantity | given | covered | pull | tail index |\n" + "|---" * 5 + "|")
    for title, entries in quantities(exact).items():
        given = [(run[name], exact[name].mean, index) for name, index in entries for run in runs if name in run]
        pulls = np.ravel([np.asarray((x.mean - truth) / x.error)[index] for x, truth, index in given])
        tail = np.median([np.min(x.tail_index) for x, *_ in given])
        cells = f"{np.mean(np.abs(pulls) <= 1.96):.1%} | {pulls.mean():+.2f} ± {pulls.std():.2f} | {tail:.1f}"
        print(f"| {title} | {len(given) / len(entries) / len(runs):.0%} | {cells} |", flush=True)
    name = "s_cdw_tau" if model.U < 0 else "s_af_z_tau"
    late = [(run, index) for run in runs for index in np.flatnonzero(~run.flagged(name)) if index]
    inside = [abs(run[name].mean[i] - exact[name].mean[i]) <= 1.96 * run[name].error[i] for run, i in late]
    share = len(late) / len(runs) / (len(exact.problem.tau) - 1)
    print(f"| {name} at all times of which no warning speaks | {share:.0%} | {np.mean(inside):.1%} | | |", flush=True)


if __name__ == "__main__":
    for label, count in chosen_cases(__doc__, CASES, runs=96):
        calibrate(label, count)
