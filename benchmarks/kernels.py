"""What would a sweep of LCT-AUX cost on an H100? An estimate, from the program that the CPU compiles and runs.

The profiler counts the kernels that a sweep executes, without the workarounds for the CPU, and their shapes give their
arithmetic and their traffic to memory. A sweep of C chains is then taken to last

    kernels × LAUNCH + C × (products / PRODUCTS + factorisations / FACTORISATIONS + bytes / BANDWIDTH).

The four constants are assumptions. A node of 64 cores is taken to be 64 times as fast as one core of this machine.

`many` instead runs 512 chains of a small lattice in one batch, as an accelerator would, and checks the result.
"""

import argparse
import logging
import math
import re
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxqmc
from jaxqmc import Hubbard, chain, honeycomb, square
from jaxqmc.lctaux import linalg
from jaxqmc.lctaux.method import METHOD
from jaxqmc.models.problem import Problem
from jaxqmc.runs import resources
from jaxqmc.runs.chains import context, loop

LAUNCH = 5e-6
"""Seconds for each kernel in a sequence, with the loops' tests of their conditions."""
PRODUCTS, FACTORISATIONS = 1.5e13, 1e12
"""Operations a second in float64 on batches of small matrices. The peak for products is 6.7e13."""
BANDWIDTH = 2e12
"""Bytes a second. The peak is 3.35e12."""
CASES = {
    "square 4, U 4, β 4": (Problem(Hubbard(square(4), 4, t_down=0.15), 4), 16),
    "square 8, U 4, β 7": (Problem(Hubbard(square(8), 4, t_down=0.15), 7), 8),
    "honeycomb 6, U 1.5, projection 40": (Problem(Hubbard(honeycomb(6), 1.5, t_down=0.15), None, 40), 4),
    "square 16, U 4, β 7": (Problem(Hubbard(square(16), 4, t_down=0.15), 7), 2),
}
"""Each with the number of chains in the batch that is profiled."""
ONE_KERNEL_EACH = {"xla_disable_hlo_passes": "small-while-loop-hoisting", "xla_cpu_experimental_ynn_fusion_type": ""}
"""The CPU would otherwise compile a small loop into a single kernel, and hide products inside a library's kernels."""
NOT_KERNELS = {"while", "conditional", "call", "tuple", "get-tuple-element", "parameter", "constant", "bitcast"}
INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*)$", re.M)


def dimensions(text):
    """The shape and the bytes of each array in the text of a type."""
    found = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", text)
    shapes = [tuple(map(int, filter(None, shape.split(",")))) for _, shape in found]
    return [(shape, math.prod(shape) * int(bits or 8) // 8) for shape, (bits, _) in zip(shapes, found, strict=True)]


def work(program):
    """By the name of each kernel: its operations in products and in factorisations, and the bytes that it moves."""
    instructions = {name: (dimensions(kind), code, rest) for name, kind, code, rest in INSTRUCTION.findall(program)}
    found = {}
    for name, (outputs, code, rest) in instructions.items():
        if code in NOT_KERNELS:
            continue
        inputs = [
            instructions[x][0][0] for x in re.findall(r"%([\w.-]+)", rest.partition(")")[0]) if instructions[x][0]
        ]
        shape, size = outputs[0][0], sum(size for _, size in outputs)
        products = factorisations = 0
        if code == "dot":
            summed = re.search(r"lhs_contracting_dims=\{([\d,]*)\}", rest)[1].split(",")
            products = 2 * math.prod(shape) * math.prod(inputs[0][0][int(axis)] for axis in summed if axis)
        elif "getrf" in rest:
            factorisations = 2 / 3 * math.prod(shape) * shape[-1]
        elif "trsm" in rest:
            factorisations = math.prod(shape) * inputs[0][0][-1]
        # An update in place moves only the update, and a kernel that picks from a large array only what it picks.
        in_place = "dynamic-update-slice" in name or "scatter" in name
        read = sum(x for _, x in inputs if x < size) if in_place else sum(min(x, 8 * size) for _, x in inputs)
        found[name] = products, factorisations, 2 * read if in_place else read + size
    return found


def profile(problem, chains):
    """For one sweep: the kernels, and for each chain the three measures of `work`."""
    params, layout = METHOD.prepare(problem, METHOD.settings(problem, {}), {}), loop.Layout(chains)
    streams = np.arange(2 * chains, dtype=np.uint32).reshape(chains, 2)
    state = loop.initial(METHOD, layout, chains)(params)
    # A GPU has a kernel for the permutation of an LU factorisation, where the CPU's plain form is a loop.
    with mock.patch.object(
        linalg, "by_platform", lambda cpu, other, *x: (cpu if cpu is linalg.permutation else other)(*x)
    ):
        jax.clear_caches()
        lowered = loop.sweep_of(METHOD, layout).lower(params, streams, np.uint32(0), state)
    sweep = lowered.compile(ONE_KERNEL_EACH)
    assert "xla_cpu_small_call" not in sweep.as_text() and "ynn_fusion" not in sweep.as_text()
    state = sweep(METHOD.rebuilding(params), streams, np.uint32(0), state)[0]
    for number in range(6):
        state = jax.block_until_ready(sweep(METHOD.warming(params), streams, np.uint32(number), state)[0])
    count = len(params.cycle) if problem.ground_state else 1
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            for number in range(6, 6 + count):
                state = jax.block_until_ready(sweep(params, streams, np.uint32(number), state)[0])
        data = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        runs = Counter(event.name for plane in data.planes for line in plane.lines for event in line.events)
    each = work(sweep.as_text())
    jax.clear_caches()
    totals = sum(runs[name] * np.array([1, *x]) for name, x in each.items()) / count
    return totals[0], *totals[1:] / chains


def estimate(label):
    problem, chains = CASES[label]
    run = jaxqmc.simulate(
        problem.model, beta=problem.beta, projection=problem.projection, seconds=4, warmup=8, workers=1
    )
    node = run.sampling_cpu_seconds / run.sweeps / 64
    with context.sampling("float64"):
        kernels, products, factorisations, traffic = profile(problem, chains)
    fixed, arithmetic = kernels * LAUNCH, products / PRODUCTS + factorisations / FACTORISATIONS
    each = arithmetic + traffic / BANDWIDTH
    passing = [f"{fixed / (node - x):.0f}" if node > x else "never" for x in (each, arithmetic)]
    cells = [f"{kernels:.0f}", f"{(products + factorisations) / 1e9:.2g}", f"{traffic / 1e9:.2g}", f"{64e3 * node:.3g}"]
    print("|", " | ".join([label, *cells, f"{fixed / each:.0f}", f"{64 * node / each:.0f}", *passing]), "|", flush=True)


def many():
    """The pulls are those of the energy, the double occupancy and the two structure factors."""
    cases = [(chain(4), {"beta": 2, "warmup": 16}, 60), (chain(4), {"beta": 10}, 2), (chain(6), {"projection": 30}, 1)]
    for lattice, options, seeds in cases:
        model = Hubbard(lattice, 4, t_down=0.3)
        exact = jaxqmc.simulate(model, method="exact", **options)
        with mock.patch.object(resources, "batch", lambda method, problem, chains: chains):
            runs = [jaxqmc.simulate(model, chains=512, sweeps=20, workers=1, seed=x, **options) for x in range(seeds)]
        names = ("energy", "double_occupancy", "s_af_z", "s_af_x")
        pulls = np.array([[(run[x].mean - exact[x].mean) / run[x].error for x in names] for run in runs])
        repeats = sum(x for run in runs for name, x in run.diagnostics.items() if name.endswith("_repeats"))
        sweeps = sum(run.diagnostics["warmup_sweeps"] + 20 for run in runs)
        repeated, warning = f"{repeats} of {sweeps} sweeps repeated", sum(bool(x.warnings) for x in runs)
        covered = f"{np.sum(np.abs(pulls) <= 1.96)} of {pulls.size} covered"
        cells = f"{repeated} | {warning} warn | pulls {pulls.mean():+.2f} ± {pulls.std():.2f}, {covered}"
        print(f"| {lattice}, {options} | {cells} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "cases", nargs="*", default=list(CASES), help="many, or labels of models; by default all models"
    )
    arguments = parser.parse_args()
    logging.getLogger("jaxqmc").setLevel(logging.ERROR)
    if arguments.cases == ["many"]:
        many()
        return
    print(
        "| model | kernels | Gflop | GB | ms on a core | half full | cores | passes the node | if traffic were free |"
    )
    for label in arguments.cases:
        estimate(label)


if __name__ == "__main__":
    main()
