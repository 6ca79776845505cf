"""Do the errors of `Result.derive` hold? The share of its 95% intervals that hold the exact value."""

import numpy as np
from calibration import CASES, chosen_cases, short_runs

import jaxqmc

LABELS = ["lctaux-chain4-U4-t0.15-beta10", "lctaux-chain4-U-4-t0.5-beta3", "doped-chain4-U4-t0.3-beta3-field0.6"]
FUNCTIONS = {
    "a ratio": lambda o: o["s_af_z"] / o["double_occupancy"],
    "a difference": lambda o: o["energy"] - o["kinetic_up"],
    "a correlation length": lambda o: np.sqrt(o["structure_factor_z"][2] / o["structure_factor_z"][1] - 1),
}


def main():
    print(f"| case | {' | '.join(FUNCTIONS)} |\n" + "|---" * (1 + len(FUNCTIONS)) + "|")
    for label, count in chosen_cases(__doc__, LABELS, 128):
        model, options = CASES[label]
        exact = jaxqmc.simulate(model, method="exact", beta=options["beta"])
        runs, shares = list(short_runs(model, options, count)), []
        for function in FUNCTIONS.values():
            found, truth = [run.derive(function) for run in runs], exact.derive(function).mean
            shares.append(np.mean([abs(x.mean - truth) <= 1.96 * x.error for x in found]))
        print(f"| {label} | {' | '.join(f'{x:.1%}' for x in shares)} |", flush=True)


if __name__ == "__main__":
    main()
