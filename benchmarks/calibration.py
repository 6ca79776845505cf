"""Do the error bars hold? Many short independent runs over a map of models, against exact diagonalisation.

For each case, the share of 95% intervals that hold the exact value, which should be 92 to 98%: over all scalars, for
the worst scalar, and over the entries of all arrays. The chains of one simulation are analysed as separate runs.
"""

import argparse
import dataclasses
import logging
import sys
from fnmatch import fnmatch

import numpy as np
from scipy import stats

import jaxqmc
from jaxqmc.results.result import record_of

RING, LADDER, SIX = jaxqmc.chain(4), jaxqmc.square("3x2", "open"), jaxqmc.chain(6)


def case(method, lattice, U, t_down, sweeps, **options):
    words = [method, f"{lattice.name}{lattice.size}", f"U{U}", f"t{t_down}"]
    words += [x if isinstance(x, str) else f"{name}{x}" for name, x in options.items()]
    return "-".join(words), (jaxqmc.Hubbard(lattice, U, t_down=t_down), {"method": method, "sweeps": sweeps} | options)


def doped(lattice, U, t_down, beta, **terms):
    words = ["doped", f"{lattice.name}{lattice.size}", f"U{U}", f"t{t_down}", f"beta{beta}"]
    words += [f"{name}{x}" for name, x in terms.items()]
    return "-".join(words), (jaxqmc.Hubbard(lattice, U, t_down=t_down, **terms), {"sweeps": 400, "beta": beta})


CASES = dict(
    [
        case("lctaux", RING, 4, 0.5, 500, beta=0.01),
        case("lctaux", RING, -12, 1, 500, beta=0.03),
        case("lctaux", RING, 4, 0, 500, beta=0.3),
        case("lctaux", RING, 0.02, 0.5, 500, beta=2),
        case("lctaux", RING, -0.02, 0, 500, beta=50),
        case("lctaux", RING, 0.5, 0.15, 500, beta=10),
        case("lctaux", RING, 2, 1, 500, beta=1),
        case("lctaux", RING, -4, 0.5, 500, beta=3),
        case("lctaux", RING, 12, 0, 500, beta=2),
        case("lctaux", RING, 4, 0.15, 500, beta=10),
        case("lctaux", RING, 2, 0.5, 300, beta=50),
        case("lctaux", LADDER, 4, 0.15, 500, beta=5),
        case("lctaux", RING, 4, 0.5, 500, beta=3, dtype="float32"),
        case("lctaux", SIX, 0.02, 0.5, 300, projection=20),
        case("lctaux", SIX, -4, 0.3, 300, projection=30),
        case("lctaux", RING, 12, 1, 300, projection=20),
        case("lctaux", SIX, 2, 1, 300, projection=10, dtype="float32"),
        case("ctint", RING, 4, 0.5, 300, beta=0.01),
        case("ctint", RING, 0.02, 0, 300, beta=2),
        case("ctint", RING, -12, 1, 300, beta=1),
        case("ctint", RING, 4, 0.15, 300, beta=10),
        case("ctint", RING, 1, 0.5, 300, beta=50),
        case("ctint", RING, 4, 0.5, 300, beta=3, dtype="float32"),
        doped(RING, 8, 0, 2, mu=-3),
        doped(RING, 8, 0.15, 2, mu=-6),
        doped(RING, 8, 1, 2, mu=4),
        doped(RING, 8, 0.15, 4, mu=-3),
        doped(RING, 4, 0.3, 3, field=0.6),
        doped(RING, 0.5, 0.5, 5, mu=-1),
        doped(RING, -4, 0.15, 2, mu=0.4),
        doped(RING, -8, 0, 1, mu=-1.5),
        doped(RING, -8, 1, 2, mu=-0.4),
        doped(jaxqmc.chain(5, "open"), 6, 0.3, 2, mu=-1, trap=0.8),
        doped(jaxqmc.lattice("triangular", "3x2", "open"), 6, 1, 2, mu=2),
    ]
)


def separate(result, size=1):
    """Each chain, or each so many chains, as a result of their own."""
    run, _ = record_of(result)
    for group in run.groups:
        for chain in range(0, group.chains, size):
            own = slice(chain, chain + size)

            def only(samples, own=own):
                return {key: x[:, own] for key, x in samples.items()}

            projections = only(group.accumulator.random_projections)
            accumulator = dataclasses.replace(group.accumulator.mapped(only), random_projections=projections)
            alone = dataclasses.replace(group, streams=group.streams[own], accumulator=accumulator)
            yield jaxqmc.Result(dataclasses.replace(run, groups=[alone]))


def short_runs(model, options, count):
    """In batches of 16, whose traces are long enough to hold every sweep."""
    for seed in range(count // 16):
        yield from separate(jaxqmc.simulate(model, seed=seed, workers=1, chains=16, warmup=40, **options))


def pulls(runs, exact, name):
    """(runs that give it, entries), without the entries that do not fluctuate."""
    means, errors = (
        np.array([np.ravel(getattr(x[name], key)) for x in runs if name in x]) for key in ("mean", "error")
    )
    return ((means - np.ravel(exact[name].mean)) / errors)[:, means.std(0) > 0.2 * np.median(errors, axis=0)]


def calibrate(label, count, verbose):
    model, options = CASES[label]
    exact = jaxqmc.simulate(model, method="exact", beta=options.get("beta"), projection=options.get("projection"))
    runs = list(short_runs(model, options, count))
    found = {name: pulls(runs, exact, name) for name in exact if sum(name in x for x in runs) > len(runs) / 2}
    inside = {name: np.abs(x) <= 1.96 for name, x in found.items() if x.size}
    scalars = {name: x.mean() for name, x in inside.items() if not np.ndim(exact[name].mean)}
    arrays = {name: x.mean() for name, x in inside.items() if name not in scalars}
    worst = [min(shares, key=shares.get) for shares in (scalars, arrays)]
    cells = [
        f"{np.mean(list(x.values())):.1%} | {x[n]:.0%} `{n}`" for x, n in zip((scalars, arrays), worst, strict=True)
    ]
    print(f"| {label} | {' | '.join(cells)} | {np.mean([bool(x.warnings) for x in runs]):.0%} |", flush=True)
    # The lowest of so many shares, each from so many runs, that a true 92% would give.
    floor = stats.binom.ppf(0.05 / len(inside), len(runs), 0.92) / len(runs)
    if verbose:
        for name in (name for name, x in inside.items() if x.mean() < 0.9):
            print(f"    {name}: {inside[name].mean():.0%}, mean pull {found[name].mean():+.2f}")
        for text in sorted({text[:150] for x in runs for text in x.warnings})[:4]:
            print(f"    {text}")
    return min((scalars | arrays).values()) >= floor and 0.92 <= np.mean(list(scalars.values())) <= 0.98


def chosen_cases(description, cases, runs):
    """Read the command line of another calibration. Returns each label that it selects, with the number of runs."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["*"], help="patterns such as '*projection*'")
    parser.add_argument("--runs", type=int, default=runs, help="a multiple of 16")
    arguments = parser.parse_args()
    logging.getLogger("jaxqmc").setLevel(logging.ERROR)
    return [(label, arguments.runs) for label in cases if any(fnmatch(label, x) for x in arguments.cases)]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["*"], help="patterns such as 'ctint*'")
    parser.add_argument("--runs", type=int, default=64, help="a multiple of 16")
    parser.add_argument("--verbose", action="store_true", help="list what covers under 90%%, and the warnings")
    arguments = parser.parse_args()
    logging.getLogger("jaxqmc").setLevel(logging.ERROR)
    print("| case | scalars | worst | arrays | worst | runs that warn |\n" + "|---" * 6 + "|")
    labels = [label for label in CASES if any(fnmatch(label, pattern) for pattern in arguments.cases)]
    failed = [label for label in labels if not calibrate(label, arguments.runs, arguments.verbose)]
    print(f"\nOutside the band: {', '.join(failed) or 'none'}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
