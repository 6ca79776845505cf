"""Does `jaxqmc.expectation` hold its error bars, and what does it cost?

`coverage` calls one compiled function many times at each of several points, and counts the 95% intervals of the
scalars and of their derivatives that hold the exact value. `valid` counts the invalid calls with default settings on
lattices beyond the exact solver. `own-loop` compares the errors of `analyse` with those of `simulate`. `speed` times a
batch over parameters against one at its dearest point, and values against gradients.
"""

import argparse
import logging
import time
from collections import Counter
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxqmc
from jaxqmc import Hubbard, chain, ctint, honeycomb, lctaux, square
from jaxqmc.derivatives.labels import observable_of
from jaxqmc.runs.chains import cache

NAMES = ("energy", "double_occupancy", "kinetic_down", "s_af_z", "s_af_x", "s_cdw", "szsz_nn", "binder")
ANDERSON = Path(__file__).parents[1] / "tests" / "data" / "lattices" / "anderson.toml"
RING = [(0.2, 0.5, 5), (1, 0.15, 10), (4, 0.15, 10), (8, 0.15, 10), (4, 0.5, 8), (4, 1, 2)]
COVERAGE = {
    "ring of 4": (chain(4), {}, RING),
    "ring of 4, CT-INT": (chain(4), {"method": "ctint"}, [(0.2, 0.5, 5), (2, 0.15, 4), (4, 1, 2)]),
    "ring of 6, both signs of U": (chain(6), {}, [(3, 0.5, 3), (-4, 0.4, 2), (8, 0.3, 3)]),
    "ring of 6, projection 40": (chain(6), {"projection": 40}, [(4, 0.5), (2, 1), (3, 0.7)]),
    "Anderson chain": (jaxqmc.lattice(ANDERSON, 3, "open"), {}, [(4, 1, 4), (1, 0.5, 1)]),
}
"""Each with a lattice, options, and points (U, t↓, β). The ranges are the smallest that hold the points."""
VALID = {
    "4×4": (square(4), {}, [(0, 1, 1), (0.5, 0, 10), (4, 0.15, 10), (12, 1, 10), (12, 0, 10)]),
    "4×4, projection 40": (square(4), {"projection": 40}, [(1, 0.15), (4, 0.5), (8, 1)]),
    "honeycomb 3, projection 40": (honeycomb(3), {"projection": 40}, [(1, 0.15), (2, 0.15), (5, 1)]),
    "6×6, attractive": (square(6), {}, [(-2, 0.3, 6), (-8, 0.3, 6), (-4, 1, 2)]),
    "4×4, CT-INT": (square(4), {"method": "ctint"}, [(0.5, 0.15, 4), (2, 0.15, 4), (3, 1, 2)]),
    "ring of 8, CT-INT": (chain(8), {"method": "ctint"}, [(0.1, 0.5, 20), (1, 1, 20), (1, 0.1, 10)]),
}


def function(lattice, options, points, **more):
    """The function for the ranges that hold the points, and each point as its keywords."""
    names = ("U", "t_down", "beta")[: len(points[0])]
    vary = {name: (min(values), max(values)) for name, values in zip(names, np.transpose(points), strict=True)}
    f = jaxqmc.expectation(Hubbard(lattice, 1.0), vary=vary, **options | more)
    return f, [dict(zip(names, point, strict=True)) for point in points]


def calls(f, point, count):
    return [jax.device_get(f(jax.random.key(seed), **point)) for seed in range(count)]


def coverage(label, count):
    lattice, options, points = COVERAGE[label]
    f, keywords = function(lattice, options, points, sweeps=150, chains=4, derivatives=True)
    exact, _ = function(lattice, options, points, method="exact", derivatives=True)
    pulls, invalid = {"values": [], "gradients": []}, 0
    for point in keywords:
        truth, found = calls(exact, point, 1)[0].mean, calls(f, point, count)
        invalid += sum(not x.valid for x in found)
        for kind, is_slope in (("values", False), ("gradients", True)):
            names = [x for x in found[0].mean if observable_of(x) in NAMES and ("/" in x) == is_slope]
            rows = [[(x.mean[name] - truth[name]) / x.error[name] for name in names] for x in found if x.valid]
            pulls[kind].append(np.ravel(rows))
    cells = " | ".join(f"{kind} {covered(each)}" for kind, each in pulls.items())
    print(f"| {label} | {invalid} of {count * len(points)} invalid | {cells} |", flush=True)


def covered(by_point):
    """The share of 95% intervals that hold, over all the points and at each, and the largest deviation."""
    pulls = np.abs(np.concatenate(by_point))
    each = ", ".join(f"{np.mean(np.abs(x) <= 1.96):.0%}" for x in by_point)
    return f"{np.mean(pulls <= 1.96):.1%} ({each}), at most {pulls.max():.1f}σ"


def valid(label, count):
    f, keywords = function(*VALID[label], sweeps=100, chains=2)
    for point in keywords:
        causes = Counter(name for x in calls(f, point, count) for name, failed in x.failures.items() if failed)
        print(f"| {label} | {point} | {dict(causes) or 'all valid'} of {count} |", flush=True)


def own_loop(sweeps=2000, chains=4, seeds=4):
    cases = [
        (lctaux, square(4), 4, {"beta": 4}),
        (lctaux, chain(6), 4, {"projection": 30}),
        (ctint, chain(6), 3, {"beta": 3}),
    ]
    for sampler, lattice, U, ensemble in cases:
        model, method = Hubbard(lattice, U, t_down=0.5), sampler.__name__.rpartition(".")[2]
        params = sampler.prepare(model, **ensemble)

        def one_chain(keys, sampler=sampler, params=params):
            return jax.lax.scan(lambda state, key: sampler.step(params, key, state), sampler.init(params), keys)[1]

        variances, warnings = np.zeros((2, len(NAMES))), 0
        for seed in range(seeds):
            info = jax.lax.map(one_chain, jax.random.split(jax.random.key(seed), (chains, 100 + sweeps)))
            ours = jaxqmc.analyse(model, info, warmup=100)
            options = {"method": method, "sweeps": sweeps, "chains": chains, "seed": seed}
            theirs = jaxqmc.simulate(model, workers=1, **options, **ensemble)
            variances += [[x[name].error ** 2 if name in x else np.nan for name in NAMES] for x in (ours, theirs)]
            warnings += len(ours.warnings)
        ratios = zip(NAMES, np.sqrt(variances[0] / variances[1]), strict=True)
        cells = ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios if np.isfinite(ratio))
        print(f"| {method}, {lattice}, {ensemble} | {cells} | {warnings} warnings |", flush=True)


def seconds(function, *arguments):
    """The least CPU time of three calls, after one that compiles."""
    times = []
    for _ in range(4):
        start = time.process_time()
        jax.block_until_ready(function(*arguments))
        times.append(time.process_time() - start)
    return min(times[1:])


def speed(points=8):
    for lattice, method, highest in ((chain(6), "lctaux", 6), (square(4), "lctaux", 6), (chain(6), "ctint", 3)):
        model, options = Hubbard(lattice, highest), {"beta": 4, "method": method, "sweeps": 32, "warmup": 32}
        f = jaxqmc.expectation(model, vary={"U": (1, highest), "t_down": (0.1, 1), "beta": (1, 4)}, chains=1, **options)
        # A small hopping gives CT-INT more vertices, and a large one gives LCT-AUX more windows.
        dearest = jaxqmc.expectation(
            Hubbard(lattice, highest, t_down=0.1 if method == "ctint" else 1), chains=1, **options
        )
        keys, x = jax.random.split(jax.random.key(0), points), jnp.linspace(0, 1, points)
        scan = {"U": 1 + (highest - 1) * x, "t_down": 0.1 + 0.9 * x, "beta": 1 + 3 * x}
        varied = seconds(jax.jit(jax.vmap(lambda key, point, f=f: f(key, **point))), keys, scan)
        alike = seconds(jax.jit(jax.vmap(dearest)), keys)
        cells = f"{varied:.2f} s over {alike:.2f} s = {varied / alike:.2f}"
        if method == "lctaux":
            slopes = jax.value_and_grad(lambda point, key, f=f: f(key, **point).mean["energy"])
            cells += f" | gradients cost {seconds(jax.jit(jax.vmap(slopes)), scan, keys) / varied:.1f} times as much"
        print(f"| {method}, {lattice} | {cells} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["coverage", "valid", "own-loop", "speed"])
    parser.add_argument("cases", nargs="*", help="the labels of the cases of coverage or valid; by default all")
    parser.add_argument("--calls", type=int, default=30, help="the number of calls at each point")
    arguments = parser.parse_args()
    logging.getLogger("jaxqmc").setLevel(logging.ERROR)
    jax.config.update("jax_enable_x64", True)
    with cache.persistent():
        if arguments.what in ("own-loop", "speed"):
            (own_loop if arguments.what == "own-loop" else speed)()
        else:
            cases, run = (COVERAGE, coverage) if arguments.what == "coverage" else (VALID, valid)
            for label in arguments.cases or cases:
                run(label, arguments.calls)


if __name__ == "__main__":
    main()
