"""Do the error bars hold? Many short independent runs, against exact diagonalisation.

For each case and observable: the share of runs whose 95% interval holds the exact value, which should be 92 to 98%.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import jaxqmc

RING, LADDER = jaxqmc.chain(4), jaxqmc.square("3x2", "open")
CASES = {
    "lctaux-ring": ("lctaux", jaxqmc.Hubbard(RING, U=4, t_down=0.15), 10, 1000),
    "lctaux-ladder": ("lctaux", jaxqmc.Hubbard(LADDER, U=4, t_down=0.15), 5, 1000),
    "ctint-0.5": ("ctint", jaxqmc.Hubbard(RING, U=4, t_down=0.5), 8, 200),
    "ctint-0.15": ("ctint", jaxqmc.Hubbard(RING, U=4, t_down=0.15), 10, 200),
}
"""The method, the model, β, and the sweeps of each run's one chain."""
NAMES = ("s_af_z", "binder", "energy", "s_af_x", "double_occupancy")


def short_run(case, seed):
    method, model, beta, sweeps = CASES[case]
    result = jaxqmc.simulate(
        model, beta=beta, method=method, sweeps=sweeps, seed=seed, workers=1, chains=1, progress=False
    )
    return {name: result[name] for name in NAMES if name in result}, bool(result.warnings)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    print("| case | observable | inside | beyond 3σ | mean error | rms deviation | bias/its error | runs that warn |")
    print("|---|---|---|---|---|---|---|---|")
    passed, count = True, arguments.runs
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as pool:
        for case in arguments.cases:
            _, model, beta, _ = CASES[case]
            exact = jaxqmc.simulate(model, beta=beta, method="exact")
            runs, warned = zip(*pool.map(short_run, [case] * count, range(count)), strict=True)
            for name in runs[0]:
                deviation = np.array([run[name].mean for run in runs]) - exact[name].mean
                error = np.array([run[name].error for run in runs])
                inside = np.mean(np.abs(deviation) <= 1.96 * error)
                passed &= 0.92 <= inside <= 0.98
                print(
                    f"| {case} | {name} | {inside:.1%} | {np.mean(np.abs(deviation) > 3 * error):.1%} "
                    f"| {error.mean():.2g} | {np.sqrt(np.mean(deviation**2)):.2g} "
                    f"| {deviation.mean() / deviation.std() * np.sqrt(count):+.1f} | {np.mean(warned):.1%} |",
                    flush=True,
                )
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
