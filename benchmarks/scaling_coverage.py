"""How often the intervals of `jaxqmc.scaling.fit` hold the truth, on synthetic data.

    python benchmarks/scaling_coverage.py [--sets 200] [--bootstrap 256] [--seed 0] [CASE ...]

Most cases have the sizes and exponents of Liu and Wang's honeycomb study, and a scaling function
that no finite series of the fit's basis represents.
"""

import argparse
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxqmc.scaling import Data, fit

TRUTH = {"critical_point": 1.481, "nu": 0.84, "exponent": 1.395, "omega": 1.0}
PAPER_SIZES = (6, 9, 12, 15)
MORE_SIZES = (6, 9, 12, 15, 18, 24, 36)


def synthetic(
    rng: np.random.Generator,
    sizes: tuple[int, ...],
    noise: float,
    amplitude: float,
    per_size: int = 8,
    bend: float = 0.0,
) -> Data:
    """`amplitude` plants a correction in 1/L, and `bend` one in x − x_c."""
    size, x = (grid.ravel() for grid in np.meshgrid(sizes, np.linspace(1.3, 1.65, per_size)))
    distance = x - TRUTH["critical_point"]
    u = size ** (1 / TRUTH["nu"]) * distance / (1 + bend * distance)
    scaled = 0.3 + np.logaddexp(0, 0.6 * u) ** 1.17 + amplitude / size * (1 + 0.5 * np.tanh(0.3 * u))
    y = size ** -TRUTH["exponent"] * scaled
    return Data(size, x, y * (1 + noise * rng.standard_normal(len(y))), noise * y)


def straight(rng: np.random.Generator) -> Data:
    """Three straight lines with overstated errors, whose correction a narrow window can hide."""
    size = np.repeat([10.0, 20.0, 40.0], 31)
    u = np.tile(np.linspace(-3, 3, 31), 3) + rng.uniform(-0.05, 0.05, len(size))
    y = rng.normal((6 + u) * (1 + 1.5 / size), 0.05)
    return Data(size, 1 + u / size, y, np.full(len(y), 0.08), dimensionless=True)


def sparse(rng: np.random.Generator, sizes: tuple[int, ...] = (6, 9, 12), noise: float = 0.0005) -> Data:
    """A ratio at six points for each size, with noise as large as the difference between sizes."""
    size, x = (grid.ravel() for grid in np.meshgrid(sizes, np.linspace(1.35, 1.6, 6)))
    y, error = 1.66 - 0.7 * np.tanh(0.2 * size ** (1 / 0.84) * (x - 1.455)), noise * size**2
    return Data(size, x, rng.normal(y, error), error, dimensionless=True)


class Case(NamedTuple):
    draw: Callable[[np.random.Generator], Data]
    options: Mapping[str, Any] = {}
    truth: Mapping[str, float] = TRUTH


CASES = {
    "plain": Case(partial(synthetic, sizes=PAPER_SIZES, noise=0.01, amplitude=0.0)),
    "corrected": Case(
        partial(synthetic, sizes=PAPER_SIZES, noise=0.002, amplitude=1.0), {"correction": True, "fixed": {"omega": 1.0}}
    ),
    "free-omega": Case(partial(synthetic, sizes=MORE_SIZES, noise=0.002, amplitude=1.0), {"correction": True}),
    "uncorrected": Case(partial(synthetic, sizes=MORE_SIZES, noise=0.002, amplitude=1.0)),
    "faint": Case(partial(synthetic, sizes=PAPER_SIZES, noise=0.01, amplitude=1.0)),
    "bent": Case(partial(synthetic, sizes=PAPER_SIZES, noise=0.002, amplitude=0.0, per_size=16, bend=1.0)),
    "straight": Case(straight, truth={"critical_point": 1.0, "nu": 1.0}),
    "sparse": Case(sparse, truth={"critical_point": 1.455, "nu": 0.84}),
}


def report(name: str, sets: int, bootstrap: int, seed: int) -> None:
    case, rng = CASES[name], np.random.default_rng(seed)
    fits = [fit(case.draw(rng), bootstrap=bootstrap, seed=index, **case.options) for index in range(sets)]
    trends = sum(any("trend in L" in warning for warning in f.warnings) for f in fits)
    used = np.median([f.collapsed().used.mean() for f in fits])
    print(f"{name}: {sets} sets, {sum(bool(f.warnings) for f in fits)} with a warning, {trends} of a trend in L")
    print(f"  the median fit uses {used:.0%} of the points")
    _coverage("fit", [f.parameters for f in fits], case.truth)
    if fits[0].with_correction:
        _coverage("with_correction", [f.with_correction for f in fits], case.truth)


def _coverage(title: str, estimates: Sequence[Mapping[str, Any]], truth: Mapping[str, float]) -> None:
    print(f"  {title:15} {'68%':>6} {'95%':>6} {'median':>9} {'median error':>13} {'truth':>7}")
    for name in estimates[0]:
        values, errors = np.array([(found[name].value, found[name].error) for found in estimates]).T
        if errors.any():
            pulls = np.abs(values - truth[name]) / errors
            print(
                f"  {name:15} {np.mean(pulls < 1):6.1%} {np.mean(pulls < 1.96):6.1%} "
                f"{np.median(values):9.4f} {np.median(errors):13.4f} {truth[name]:7.3f}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--bootstrap", type=int, default=256)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for chosen in arguments.cases or CASES:
        report(chosen, arguments.sets, arguments.bootstrap, arguments.seed)
