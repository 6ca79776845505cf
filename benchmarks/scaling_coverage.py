"""How often the intervals of `jaxqmc.scaling.fit` hold the truth, on synthetic data.

    python benchmarks/scaling_coverage.py [--sets 200] [--bootstrap 256] [CASE ...]

The sets have the sizes and exponents of Liu and Wang's honeycomb study, and a scaling function
that no finite series of the fit's basis represents.
"""

import argparse

import numpy as np

from jaxqmc.scaling import Data, fit

TRUTH = {"critical_point": 1.481, "nu": 0.84, "exponent": 1.395, "omega": 1.0}
PAPER_SIZES = (6, 9, 12, 15)
MORE_SIZES = (6, 9, 12, 15, 18, 24, 36)

# name: (sizes, relative error, amplitude of the planted 1/L correction, options of the fit)
CASES = {
    "plain": (PAPER_SIZES, 0.01, 0.0, {}),
    "corrected": (PAPER_SIZES, 0.002, 1.0, {"correction": True, "fixed": {"omega": 1.0}}),
    "free-omega": (MORE_SIZES, 0.002, 1.0, {"correction": True}),
    "uncorrected": (MORE_SIZES, 0.002, 1.0, {}),
}


def synthetic(
    rng: np.random.Generator, sizes: tuple[int, ...], noise: float, amplitude: float, per_size: int = 8
) -> Data:
    size, x = (grid.ravel() for grid in np.meshgrid(sizes, np.linspace(1.3, 1.65, per_size)))
    u = size ** (1 / TRUTH["nu"]) * (x - TRUTH["critical_point"])
    scaled = 0.3 + np.logaddexp(0, 0.6 * u) ** 1.17 + amplitude / size * (1 + 0.5 * np.tanh(0.3 * u))
    y = size ** -TRUTH["exponent"] * scaled
    return Data(size, x, y * (1 + noise * rng.standard_normal(len(y))), noise * y)


def report(case: str, sets: int, bootstrap: int) -> None:
    sizes, noise, amplitude, options = CASES[case]
    rng = np.random.default_rng(0)
    fits = [
        fit(synthetic(rng, sizes, noise, amplitude), bootstrap=bootstrap, seed=seed, **options) for seed in range(sets)
    ]
    print(f"{case}: {sets} sets, {sum(bool(f.warnings) for f in fits)} with a warning")
    print(f"  {'':15} {'68%':>6} {'95%':>6} {'median':>9} {'median error':>13} {'truth':>7}")
    for name in fits[0].parameters:
        values, errors = np.array([(f[name].value, f[name].error) for f in fits]).T
        if errors.any():
            pulls = np.abs(values - TRUTH[name]) / errors
            print(
                f"  {name:15} {np.mean(pulls < 1):6.1%} {np.mean(pulls < 1.96):6.1%} "
                f"{np.median(values):9.4f} {np.median(errors):13.4f} {TRUTH[name]:7.3f}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--bootstrap", type=int, default=256)
    arguments = parser.parse_args()
    for name in arguments.cases or CASES:
        report(name, arguments.sets, arguments.bootstrap)
