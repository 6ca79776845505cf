"""Speed on one core: cost = error² × CPU seconds beside the peers, then sweeps and start-up.

    python benchmarks/cost.py [--alf ALF.out] [--dqmc dqmc --dqmc-source FOLDER]
    python benchmarks/cost.py e f --alf-imbalanced ALF.out --seeds 1 --longer 45
    python benchmarks/cost.py b c --dynamics ...

Nothing else should run meanwhile. The first takes about three quarters of an hour.
"""

import argparse
import math
import os
from typing import NamedTuple

import numpy as np
import sweeps
from cases import DOPED
from peers import PROBLEMS, add_flags, from_flags

import jaxqmc
from jaxqmc.statistics.autocorrelation import Autocorrelation

NAMES = ("s_af_z", "energy", "double_occupancy")
DOPED_NAMES = ("density", "szsz_nn")
SECONDS = {"a": 10, "b": 5, "c": 20, "d": 40, "e": 20, "f": 20, "g": 15, "h": 40}
"""For each seed and each program."""
TROTTER = 4.9
"""What removing the Trotter error with a second run at Δτ = 0.05 multiplies a peer's cost by."""


class Cost(NamedTuple):
    value: float
    freedom: float
    """The degrees of freedom of the variance."""
    mean: float
    error: float

    def __str__(self):
        return f"{self.value:.1e} ± {math.sqrt(2 / self.freedom):.0%}"


def pooled(costs):
    value, _, mean, _ = np.mean(costs, axis=0)
    return Cost(value, sum(c.freedom for c in costs), mean, math.hypot(*(c.error for c in costs)) / len(costs))


def ours(case, seconds, seed, dynamics):
    problem, options = PROBLEMS[case], {"seconds": seconds, "seed": seed, "workers": 1, "dynamics": dynamics}
    result = jaxqmc.simulate(problem.model, beta=problem.beta, projection=problem.projection, **options)
    cpu, freedom = result.sampling_cpu_seconds, result.diagnostics["blocks"] - 1
    freedom -= freedom // 12  # The controls take about so many.
    estimates = {name: result[name] for name in (["chi_af_z"] if dynamics else DOPED_NAMES if case in DOPED else NAMES)}
    if dynamics:
        green, middle = result["green_local_up"], len(result.problem.tau) // 2
        estimates["green_middle"] = jaxqmc.Estimate(green.mean[middle], green.error[middle])
    return {name: Cost(x.error**2 * cpu, freedom, x.mean, x.error) for name, x in estimates.items()}


def theirs(peers, variant, case, seconds, seed):
    series, cpu, *_ = peers.run(variant, case, seconds, seed)
    # A field along z can freeze the direction of the order, so only the mean over directions is reliable there.
    for name, isotropic in (("s_af_z", "s_af_isotropic"), ("szsz_nn", "ss_nn_isotropic")):
        if isotropic in series:
            series[name] = series[isotropic]
    costs = {}
    for name, values in series.items():
        tau = max(0.5, Autocorrelation.of([(values - values.mean())[:, None]]).tau)
        variance = 2 * tau * values.var(ddof=1) / len(values)
        costs[name] = Cost(variance * cpu, len(values) / (4 * tau), values.mean(), math.sqrt(variance))
    return costs


def compare(peers, case, seconds, seeds):
    """The programs take turns, so that a change in the machine's speed falls on all alike."""
    runs = {}
    for seed in range(seeds):
        runs.setdefault("jaxqmc", []).append(ours(case, seconds, seed, peers.dynamics))
        for variant in peers.variants(case):
            runs.setdefault(variant, []).append(theirs(peers, variant, case, seconds, seed))
    costs = {who: {name: pooled([run[name] for run in each]) for name in each[0]} for who, each in runs.items()}
    own = costs.pop("jaxqmc")
    for name in own:
        rivals = [(each[name], who) for who, each in costs.items()]
        rival, verdict = "", " | "
        if rivals:
            best, who = min(rivals)
            ratio = own[name].value / best.value
            rival, verdict = f"{best} {who}", f"{ratio:.2f} | {ratio / TROTTER:.2f}"
        value = jaxqmc.Estimate(own[name].mean, own[name].error)
        print(f"| {case} | {name} | {value} | {own[name]} | {rival} | {verdict} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "parts", nargs="*", default=[*PROBLEMS, *sweeps.PARTS], help="cases and sections (default: all)"
    )
    add_flags(parser)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--longer", type=float, default=1, help="a factor on the length of each run")
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    peers = from_flags(arguments)
    if cases := [part for part in arguments.parts if part in PROBLEMS]:
        if not peers.variants("a"):
            print("No peers were given (--alf, --dqmc): these are jaxqmc's costs alone.\n")
        print(
            "| case | observable | value | cost | best peer | ours/theirs | without its Trotter error |\n"
            + "|---" * 7
            + "|"
        )
    for case in cases:
        compare(peers, case, SECONDS[case] * arguments.longer, arguments.seeds)
    for part in arguments.parts:
        if part not in PROBLEMS:
            sweeps.PARTS[part]()


if __name__ == "__main__":
    main()
