"""The speed of an LCT-AUX sweep, its growth with β and N, memory and start-up. `cost.py` runs these."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxqmc
from jaxqmc.lctaux.schedule import axes, cycle, schedules
from jaxqmc.sampling import compiling


def timed_run(model, seconds=6, **ensemble):
    result = jaxqmc.simulate(model, seconds=seconds, workers=1, chains=1, warmup=4, **ensemble)
    return result, result.sampling_cpu_seconds / result.sweeps


def product_rate(size):
    """Floating-point operations a second in XLA's product of two square matrices."""
    with jax.enable_x64(True):
        matrix = jax.numpy.asarray(np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0])
        power = compiling.jit(lambda a: jax.lax.fori_loop(0, 50, lambda _, b: a @ b, a))
        times = []
        for _ in range(11):
            start = time.process_time()
            jax.block_until_ready(power(matrix))
            times.append(time.process_time() - start)
    return 50 * 2 * size**3 / np.median(times)


def useful_operations(result):
    """The products and solves of a sweep, without empty capacity, padded blocks or known zeros."""
    problem, settings = result.problem, result.settings
    n, windows = problem.model.lattice.n_sites, settings["windows"]
    r = n if problem.ground_state else 2 * n
    vertices = result["expansion_order"].mean / windows
    slots = vertices + settings["proposals"] * n * problem.time / windows
    measured_slots = min(slots, settings["probes"])
    block, moments = settings["block"], (2, 6) if problem.ground_state else (16, 24)
    update = (8 * n**2 + 28 * n * block) * slots + 18 * n**2 * max(0, slots - block / 2)
    extension = 8 * n * r * vertices + 2 / 3 * n**3 + 2 * n**2 * r + 2 * n * r * (r - n)
    green = 8 / 3 * r**3 + 4 * n**3
    measurement = (8 + moments[0]) * n**3 + (36 + moments[1]) * n**2 * measured_slots + 20 * n * measured_slots**2
    plan = schedules(axes(windows, problem.ground_state), 2 * windows, problem.ground_state)
    kinds = cycle(problem.ground_state, n)
    measured = np.count_nonzero((plan["measured"] + plan["short_chains"].sum(1))[kinds]) / len(kinds)
    return plan["length"][kinds].mean() * (update + extension + green) + measured * measurement


def rate():
    print("\n| model | s a sweep | useful GFlop/s | product of order 2N | share |\n" + "|---" * 5 + "|")
    for label, model, ensemble in (
        ("12×12, U 4, β 7", jaxqmc.Hubbard(jaxqmc.square(12), 4, t_down=0.15), {"beta": 7}),
        (
            "honeycomb 9, U 1.5, projection 40",
            jaxqmc.Hubbard(jaxqmc.honeycomb(9), 1.5, t_down=0.15),
            {"projection": 40},
        ),
    ):
        result, seconds = timed_run(model, **ensemble)
        useful, peak = useful_operations(result) / seconds, product_rate(2 * model.lattice.n_sites)
        print(
            f"| {label} | {seconds:.2f} | {useful / 1e9:.1f} | {peak / 1e9:.1f} | {useful / peak:.2f} |",
            flush=True,
        )


def growth():
    print("\n| growth | from | to | exponent |\n" + "|---" * 4 + "|")
    for label, points in (
        ("β on 6×6", [(6, 6, 6), (60, 6, 60)]),
        ("N at β 4", [(36, 6, 4), (400, 20, 4)]),
    ):
        x, times = [point[0] for point in points], []
        for _, size, beta in points:
            times.append(timed_run(jaxqmc.Hubbard(jaxqmc.square(size), 4, t_down=0.15), beta=beta)[1])
        ends = " | ".join(f"{a}: {b:.3g} s" for a, b in zip(x, times, strict=True))
        print(
            f"| {label} | {ends} | {np.log(times[1] / times[0]) / np.log(x[1] / x[0]):.2f} |",
            flush=True,
        )


# A child's peak memory starts at its parent's, so a small process stands between this one and the run.
PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def command(arguments, **environment):
    """The wall seconds, peak bytes and JSON of `jaxqmc run` in a process of its own."""
    line = [sys.executable, "-m", "jaxqmc", "run", "--workers", "1", "--json", *arguments.split()]
    variables = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"} | environment
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", PEAK, *line], env=variables, capture_output=True, check=True)
    output, kilobytes = done.stdout.rsplit(maxsplit=1)
    return time.perf_counter() - start, int(kilobytes) * 1024, json.loads(output)


def sizes():
    print("\n| model | s a sweep | peak memory | file |\n|---|---|---|---|")
    honeycomb = "--lattice honeycomb --U 1.5 --projection 40 --size"
    for arguments in (
        *(f"{honeycomb} {size}" for size in (6, 12, 21)),
        *(f"--lattice square --U 4 --beta 7 --size {size}" for size in (8, 16)),
        "--lattice cubic --U 6 --beta 4 --size 10",
    ):
        with tempfile.TemporaryDirectory() as folder:
            _, peak, result = command(f"{arguments} --t-down 0.15 --warmup 1 --sweeps 3 --out {folder}/run.h5")
            seconds, size = result["sampling_cpu_seconds"] / result["sweeps"], Path(folder, "run.h5").stat().st_size
        print(f"| {arguments} | {seconds:.3g} | {peak / 1e9:.2f} GB | {size / 1e6:.2f} MB |", flush=True)


def startup():
    print("\n| a run of one sweep | cold | warm | warm, no warm-up |\n" + "|---" * 4 + "|")
    for label, arguments in (("case b", "--size 4 --beta 4"), ("case c", "--size 8 --beta 7")):
        with tempfile.TemporaryDirectory() as cache:
            line = f"--lattice square --U 4 --sweeps 1 {arguments}"
            times = [command(line + extra, XDG_CACHE_HOME=cache)[0] for extra in ("", "", " --warmup 0")]
        print(f"| {label} | " + " | ".join(f"{seconds:.1f} s" for seconds in times) + " |", flush=True)


PARTS = {"rate": rate, "growth": growth, "sizes": sizes, "startup": startup}
