"""Is a ground state converged, or does it say that it is not? Models that converge slowly, against the truth.

    python benchmarks/projection.py fixed    # projections from too short to ample
    python benchmarks/projection.py auto

The truth is the exact solver, or a far longer run. Runs are kept in --folder, so a second call only adds to them.
"""

import argparse
import logging
import sys
from pathlib import Path

import numpy as np

import jaxqmc

RING, SQUARE, HONEYCOMB = jaxqmc.chain(12), jaxqmc.square(4), jaxqmc.honeycomb(3)
MODELS = {
    "ring-weak": (jaxqmc.Hubbard(RING, 0.7, t_down=0.5), 160, 300),
    "ring-strong": (jaxqmc.Hubbard(RING, 6, t_down=0.1), 100, 150),
    "ring-attractive": (jaxqmc.Hubbard(RING, -2, t_down=0.2), 80, 200),
    "square-4": (jaxqmc.Hubbard(SQUARE, 1.2, t_down=0.2), 160, 200),
    "square-4-attractive": (jaxqmc.Hubbard(SQUARE, -6), 16, 200),
    "honeycomb-3": (jaxqmc.Hubbard(HONEYCOMB, 1.5, t_down=0.15), 80, 200),
    "square-6": (jaxqmc.Hubbard(jaxqmc.square(6), -2, t_down=0.3), 80, 100),
    "honeycomb-6": (jaxqmc.Hubbard(jaxqmc.honeycomb(6), 1.5, t_down=0.15), 100, 100),
}
"""Each with an ample projection, and the sweeps of a run."""
SHARES = (1 / 8, 1 / 4, 1 / 2, 1)


def too_short(result):
    return any(warning.kind == "short_projection" for warning in result.warning_details)


def names_of(model):
    return ("energy", "double_occupancy", *(("s_af_z", "binder") if model.U > 0 else ("s_cdw", "binder_cdw")))


def run(folder, case, projection, seed, factor=1):
    model, _, sweeps = MODELS[case]
    keywords = {"sweeps": factor * sweeps, "workers": 1, "chains": 1, "warmup": 24, "resume": True}
    out = folder / f"{case}-{projection}-{seed}-{factor}.h5"
    jaxqmc.simulate(model, projection=projection, seed=seed, out=out, **keywords)
    # Analysed anew, in case the code has changed since the run.
    return jaxqmc.merge([out])


def truth(folder, case):
    model, ample, _ = MODELS[case]
    if model.lattice.n_sites <= 12:
        return jaxqmc.simulate(model, projection=1, method="exact", out=folder / f"{case}-exact.h5", resume=True)
    return run(folder, case, 2 * ample, 1000, factor=3)


def pulls(results, true, names):
    """(runs, observables) deviations over their errors, which include the truth's."""
    return np.array(
        [[(x[n].mean - true[n].mean) / np.hypot(x[n].error, true[n].error) for n in names] for x in results]
    )


def fixed(folder, cases, seeds):
    print("| model | projection | largest mean pull | runs that warn | silently 3σ off |\n" + "|---" * 5 + "|")
    silent, alarms = [], []
    for case in cases:
        model, ample, _ = MODELS[case]
        for share in SHARES:
            results = [run(folder, case, share * ample, seed) for seed in range(seeds)]
            off = pulls(results, truth(folder, case), names_of(model))
            warned = np.array([too_short(x) for x in results])
            missed = (np.abs(off).max(1) > 3) & ~warned
            silent += list(missed)
            alarms += list(warned) * (share == 1)
            row = case, f"{share * ample:g}", f"{np.abs(off.mean(0)).max():.1f}", warned.sum(), missed.sum()
            print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print(f"\n{sum(silent)} of {len(silent)} runs are silently off; {sum(alarms)} of {len(alarms)} ample ones warn.")
    return np.mean(silent) <= 0.02 and np.mean(alarms) <= 0.1


def auto(folder, cases, seeds):
    """The cost is error² × CPU seconds of the order parameter. Fixed lengths count unless they warn."""
    print("| model | lengths | inside the 95% interval | runs that warn | cost over the best fixed length's |")
    print("|---" * 5 + "|")
    inside = []
    for case in cases:
        model, ample, _ = MODELS[case]
        names = names_of(model)
        results = [run(folder, case, "auto", 100 + seed) for seed in range(seeds)]
        off = np.abs(pulls(results, truth(folder, case), names)) <= 1.96
        inside += list(off.ravel())
        pilots = sum(jaxqmc.load(x).sampling_cpu_seconds for x in folder.glob(f"{case}-auto-*.projection/*.h5"))
        share = 1 + pilots / sum(x.sampling_cpu_seconds for x in results)
        costs = []
        for group in [results, *([run(folder, case, x * ample, seed) for seed in range(3)] for x in SHARES[1:])]:
            if group is results or sum(too_short(x) for x in group) < 2:
                costs.append(np.mean([x[names[2]].error ** 2 * x.sampling_cpu_seconds for x in group]))
        lengths = sorted(x.problem.projection for x in results)
        warned = sum(too_short(x) for x in results)
        ratio = share * costs[0] / min(costs[1:], default=np.nan)
        print(f"| {case} | {lengths[0]:g} to {lengths[-1]:g} | {off.mean():.0%} | {warned} | {ratio:.2f} |", flush=True)
    print(f"\n{np.mean(inside):.1%} of {len(inside)} intervals hold the truth.")
    return 0.92 <= np.mean(inside) <= 0.98


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("fixed", "auto"))
    parser.add_argument("cases", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--folder", type=Path, default=Path("projection-runs"))
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    logging.getLogger("jaxqmc").setLevel(logging.ERROR)
    part = fixed if arguments.part == "fixed" else auto
    return 0 if part(arguments.folder, arguments.cases, arguments.seeds) else 1


if __name__ == "__main__":
    sys.exit(main())
