"""Check jaxqmc on this machine's accelerator: exact cases first, and then the throughput. `make test-device` runs it.

It prints a report to paste into an issue, and exits with 1 if a case fails. Without an accelerator it takes JAX's CPU
devices in its place. XLA_FLAGS=--xla_force_host_platform_device_count=4 makes four of those.
"""

import argparse
import logging
import platform
import sys
import tempfile
import time
from importlib.metadata import version

import jax
import jax.numpy as jnp
import numpy as np

import jaxqmc
from jaxqmc import Estimate, Hubbard, chain, square
from jaxqmc.runs import resources

NAMES = ("energy", "double_occupancy", "s_af_z", "s_af_x")
SIGMAS, LARGEST_ERROR = 4.0, 0.05
"""A value must lie within so many errors of the truth, and its error must be below this share of the truth."""
RING = Hubbard(chain(6), 4.0, t_down=0.5)
SMALL = {"chains": 17, "sweeps": 150, "warmup": 40}
"""No number of devices divides these chains."""


def against_exact(names=NAMES, model=RING, method="lctaux", dtype="float64", **options):
    result = jaxqmc.simulate(model, method=method, dtype=dtype, **SMALL | options)
    exact = jaxqmc.simulate(model, method="exact", **options)
    return [(result[name], exact[name].mean) for name in names]


def large_lattice():
    """Larger matrices take other paths through the code. E = −31.43(2) is from Qin, Shi and Zhang, PRB 94, 085103."""
    model = Hubbard(square(6, "periodic,antiperiodic"), 4.0)
    energy = jaxqmc.simulate(model, projection=20, chains=8, sweeps=30, warmup=16)["energy"]
    return [(Estimate(energy.mean, np.hypot(energy.error, 0.02 / 36)), -31.43 / 36 - 1)]


def study():
    with tempfile.TemporaryDirectory() as folder:
        results = jaxqmc.scan(lattice="chain", size=4, U=[3, 4], t_down=0.5, beta=2, out=folder, **SMALL)
    exact = [jaxqmc.simulate(x.problem.model, beta=2, method="exact") for x in results]
    return [(result[name], truth[name].mean) for result, truth in zip(results, exact, strict=True) for name in NAMES]


def gradients():
    """Sixteen keys give the scatter of the gradient."""
    model, options = Hubbard(chain(4), 3.0, t_down=0.5), {"beta": 2, "vary": {"U": (2, 4)}}
    with jax.enable_x64(True):
        f = jaxqmc.expectation(model, sweeps=300, chains=1, **options)
        slope = jax.vmap(jax.grad(lambda U, key: f(key, U=U).mean["energy"]))
        slopes = np.asarray(slope(jnp.full(16, 3.0), jax.random.split(jax.random.key(0), 16)))
    exact = jaxqmc.simulate(model, beta=2, method="exact", derivatives=True)["denergy/dU"].mean
    return [(Estimate(slopes.mean(), slopes.std(ddof=1) / 4), exact)]


CASES = {
    "LCT-AUX at finite temperature": lambda: against_exact(beta=3),
    "the projector": lambda: against_exact(projection=30),
    "CT-INT": lambda: against_exact(model=Hubbard(chain(4), 2.0, t_down=0.5), method="ctint", beta=2),
    "CT-INT with a sign": lambda: against_exact(
        ("energy", "density", "szsz_nn"), model=Hubbard(chain(5), 4.0, t_down=0.5, mu=-1.0), beta=2
    ),
    "single precision": lambda: against_exact(beta=3, dtype="float32"),
    "36 sites": large_lattice,
    "a study in one batch": study,
    "expectation under vmap and grad": gradients,
    "dynamics": lambda: against_exact(("chi_af_z", "green_local_up"), beta=3, dynamics=True, tau_points=5),
}
THROUGHPUT = [(size, chains) for chains in (16, 256, 1024, 64, 4096) for size in (4, 8)]
"""Square lattices, and the chains on each device, with the most telling first."""


def verdict(case):
    """Whether the case passes, and what it found."""
    try:
        pairs = case()
    except Exception as error:
        return False, f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
    deviation = max(np.max(np.abs(x.mean - truth) / x.error) for x, truth in pairs)
    error = max(np.max(x.error) / np.max(np.abs(truth)) for x, truth in pairs)
    passed = all(np.isfinite(x.mean).all() for x, _ in pairs) and deviation <= SIGMAS and error <= LARGEST_ERROR
    return passed, f"at most {deviation:.1f} errors off, with errors of at most {error:.1%}"


def rate(size, **options):
    model = Hubbard(square(size), 4.0, t_down=0.15)
    result = jaxqmc.simulate(model, beta=4, seconds=2, warmup=4, **options)
    return result.sweeps / result.diagnostics["sampling_seconds"]


def throughput(deadline):
    print("\n| Square lattice, U 4, t↓ 0.15, β 4 | Device | Chains | Sweeps a second |\n|---|---|---|---|")
    devices, longest, rates = len(resources.accelerators()), 0.0, {}
    trials = [(size, "one core", {"device": "cpu", "workers": 1, "chains": 1}) for size in (4, 8)]
    trials += [(size, resources.device(), {"chains": devices * each}) for size, each in THROUGHPUT]
    for size, device, options in trials:
        # At the rate of the trial before, the warm-up and one measured sweep must fit in too.
        if time.monotonic() + longest + 6 * options["chains"] / rates.get(size, np.inf) > deadline:
            continue
        start = time.monotonic()
        try:
            rates[size] = rate(size, **options)
            found = f"{rates[size]:.4g}"
        except (jaxqmc.InputError, RuntimeError) as error:
            found = " ".join(str(error).split())[:100]
        longest = max(longest, time.monotonic() - start)
        print(f"| {size}×{size} | {device} | {options['chains']} | {found} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=9, help="nothing is begun that would not end within this time")
    start = time.monotonic()
    deadline = start + 60 * parser.parse_args().minutes
    logging.getLogger("jaxqmc").setLevel(logging.ERROR)
    if not resources.accelerators():
        real = resources.accelerators
        resources.accelerators = lambda: real() or jax.local_devices() * (resources._wanted.get() != "cpu")
    devices = resources.accelerators()
    versions = ", ".join(f"{name} {version(name)}" for name in ("jaxqmc", "jax", "jaxlib", "numpy"))
    print(f"{len(devices)} × {devices[0].device_kind} ({devices[0].platform}), {resources.cores()} cores")
    print(f"{versions}, Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    print("\n| Case | Outcome | Seconds |\n|---|---|---|")
    failed, longest = 0, 0.0
    for label, case in CASES.items():
        began = time.monotonic()
        if began + longest > deadline or (case is gradients and resources.device() == "tpu"):
            print(f"| {label} | not run | |")
            continue
        passed, found = verdict(case)
        failed, longest = failed + (not passed), max(longest, time.monotonic() - began)
        print(f"| {label} | {'passed' if passed else 'FAILED'}: {found} | {time.monotonic() - began:.0f} |", flush=True)
    throughput(deadline)
    print(f"\n{failed} cases failed. This took {time.monotonic() - start:.0f} s.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
