"""Is a susceptibility, a gap or a late time ever wrong without a flag? Many short runs, against exact diagonalisation.

A value is silently wrong if it is over 3.5 errors off, and `Result.flagged` does not mark it. At most 1% of the runs
with a small gap should have one. At most 10% of the runs with an ordinary gap should have any flagged value.
The Green's functions are counted by value, not by run. Their late times are nearly independent, so that even normal
errors would put one of them so far off in 1 to 2% of the runs.

Runs are kept in --folder, so a second call only analyses them again.
"""

import argparse
import logging
import sys
from pathlib import Path

import numpy as np
from calibration import separate

import jaxqmc
from jaxqmc.dynamics import gaps
from jaxqmc.dynamics.correlations import CHANNELS, SUSCEPTIBILITIES

CHAINS, CHAINS_IN_A_RUN, SWEEPS = 40, 2, 250
LATE = (*(f"s_{channel}_tau" for channel in CHANNELS), "szsz_tau")
GREENS = ("green_local_up", "green_local_down")


def cell(name, size, **parameters):
    path = Path(__file__).parents[1] / "tests" / "data" / "lattices" / f"{name}.toml"
    return jaxqmc.lattice(path, size, "open", set=parameters or None)


RING, OPEN, IMPURITY, ANDERSON = jaxqmc.chain(4), jaxqmc.chain(4, "open"), cell("impurity", 1), cell("anderson", 2)
SMALL = {
    "impurity": (IMPURITY, 3, 0.6, {"beta": 40}),
    "impurity-heavy": (IMPURITY, 4, 0.2, {"beta": 50}),
    "anderson": (cell("anderson", 2, V=0.6), 3, 0.8, {"beta": 40}),
    "ring-strong": (RING, -6, 0.2, {"beta": 24}),
    "ring-weak": (RING, 1, 0.3, {"beta": 60}),
    "open-heavy": (OPEN, 4, 0.1, {"beta": 30}),
    "anderson-ground": (ANDERSON, 4, 0.5, {"projection": 80}),
    "anderson-faint": (ANDERSON, 2, 0.1, {"projection": 60}),
    "anderson-short": (cell("anderson", 2, V=0.6), 3, 1, {"projection": 40}),
    "impurity-ground": (IMPURITY, -4, 0.4, {"projection": 100}),
    "ring-ground": (RING, 2, 0.15, {"projection": 60}),
    "open-ground": (OPEN, 3, 0.15, {"projection": 60}),
}
"""Each with a lattice, U, t↓ and the ensemble. The order parameter's gap is below 0.2."""
ORDINARY = {
    "ring": (RING, 4, 0.8, {"beta": 6}),
    "open": (OPEN, -3, 0.8, {"beta": 15}),
    "ladder": (jaxqmc.square("3x2", "open"), 3, 0.6, {"beta": 10}),
    "open-ample": (OPEN, 3, 0.9, {"projection": 40}),
    "six-ample": (jaxqmc.chain(6), 3, 0.6, {"projection": 40}),
    "anderson-ample": (cell("anderson", 2, V=1.5), -2, 0.8, {"projection": 40}),
}
"""The order parameter's gap is above 0.25."""


def compared(result, exact, names):
    """The (value − exact)/error of each scalar and of each array's later half, and whether it is flagged."""
    last = len(exact.problem.tau) - 1 if exact.problem.ground_state else len(exact.problem.tau) // 2
    pulls, flags = [], []
    for name in (name for name in names if name in result):
        entries = slice(last // 2, last + 1) if np.ndim(result[name].mean) else ()
        pull = np.asarray((result[name].mean - exact[name].mean) / result[name].error)[entries]
        flagged = np.asarray(result.flagged(name))[entries]
        # Of the correlation by displacement, the first entry is that of one site with itself.
        pulls += np.reshape(pull, (len(np.atleast_1d(pull)), -1))[:, 0].tolist()
        flags += np.reshape(flagged, (len(np.atleast_1d(pull)), -1))[:, 0].tolist()
    return np.array(pulls), np.array(flags)


def calibrate(folder, label, seed):
    """For each run: whether it has a silently wrong value, and whether it has a flagged one.

    Then, of its Green's functions, the number of silently wrong values and that of all.
    """
    lattice, U, t_down, ensemble = (SMALL | ORDINARY)[label]
    model, options = jaxqmc.Hubbard(lattice, U, t_down=t_down), ensemble | {"dynamics": True}
    exact = jaxqmc.simulate(model, method="exact", **options)
    options |= {"sweeps": SWEEPS, "chains": CHAINS, "workers": 1, "warmup": 56, "resume": True}
    result = jaxqmc.simulate(model, seed=seed, out=folder / f"{label}-{seed}.h5", **options)
    runs, outcomes = [], []
    for run in separate(result, CHAINS_IN_A_RUN):
        runs.append(compared(run, exact, (*SUSCEPTIBILITIES, *gaps.NAMES, *LATE)))
        (pulls, flags), (green, green_flags) = runs[-1], compared(run, exact, GREENS)
        wrong, wrong_green = np.abs(pulls[~flags]) > 3.5, np.abs(green[~green_flags]) > 3.5
        outcomes.append((wrong.any(), flags.any() or green_flags.any(), wrong_green.sum(), wrong_green.size))
    pulls, flags = map(np.concatenate, zip(*runs, strict=True))
    gap = jaxqmc.simulate(model, method="exact", projection=1, dynamics=True)["gap_af_z"].mean
    cells = f"{flags.mean():.0%} | {np.mean(np.abs(pulls[~flags]) <= 1.96) if not flags.all() else np.nan:.1%}"
    print(
        f"| {label} | {gap:.3f} | {len(runs)} | {' | '.join(map(str, np.sum(outcomes, 0)[:2]))} | {cells} |", flush=True
    )
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=[*SMALL, *ORDINARY], help=", ".join([*SMALL, *ORDINARY]))
    parser.add_argument("--folder", type=Path, default=Path("late-time-runs"))
    parser.add_argument("--seed", type=int, default=1, help="the thresholds were chosen with the seed 0")
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    logging.getLogger("jaxqmc").setLevel(logging.ERROR)
    print("| model | gap | runs | silently wrong | with a flag | values flagged | others inside the 95% interval |")
    print("|---" * 7 + "|")
    outcomes = {label: calibrate(arguments.folder, label, arguments.seed) for label in arguments.cases}
    small, ordinary = (
        np.concatenate([np.zeros((0, 4)), *(x for label, x in outcomes.items() if label in kind)])
        for kind in (SMALL, ORDINARY)
    )
    print(f"\nSmall gaps: {small[:, 0].sum():g} of {len(small)} runs are silently wrong.")
    print(f"Ordinary gaps: {ordinary[:, 0].sum():g} of {len(ordinary)} are, and {ordinary[:, 1].sum():g} have a flag.")
    wrong, count = np.concatenate([small, ordinary])[:, 2:].sum(0)
    print(f"Green's functions: {wrong:g} of {count:g} values are, where normal errors give {4.65e-4 * count:.1f}.")
    return int(small[:, 0].sum() > 0.01 * len(small) or ordinary[:, 1].sum() > 0.1 * len(ordinary))


if __name__ == "__main__":
    sys.exit(main())
