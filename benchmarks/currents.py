"""Do the error bars of currents and operators hold? Many short independent runs, against exact diagonalisation.

Each cell is the share of the 95% intervals that hold the exact value, and the mean of (value − exact)/error. An array
counts with all its times. Beside the currents there are two operators: `dimers`, a bond order that has a mean, and
`random`, a complex matrix with no symmetry.
"""

import numpy as np
from calibration import case, chosen_cases, pulls, short_runs

import jaxqmc
from jaxqmc import operators

CASES = dict(
    [
        case("lctaux", jaxqmc.chain(6), 4, 0.5, 400, beta=3),
        case("lctaux", jaxqmc.chain(6), -3, 0.3, 400, beta=2),
        case("lctaux", jaxqmc.chain(4, "antiperiodic"), 2, 0.15, 400, beta=6),
        case("lctaux", jaxqmc.chain(4), 4, 0.15, 400, beta=20),
        case("lctaux", jaxqmc.honeycomb("3x1"), -4, 0.7, 400, beta=4),
        case("lctaux", jaxqmc.square("4x2"), -3, 0.7, 400, projection=30, tau_max=3),
    ]
)
GROUPS = {
    **{name: [name] for name in ("kinetic_x", "chi_current", "current_tau", "stiffness", "chi_local_z")},
    **{x.format("O"): [x.format("dimers"), x.format("random")] for x in ("{}", "{}_squared", "{}_tau", "chi_{}")},
}


def some_operators(lattice):
    n = lattice.n_sites
    bond = np.diff(lattice.positions[lattice.bonds[0]], axis=0)[0]
    wave = operators.bond_order(lattice, lattice.momenta().reshape(-1, len(bond))[n // 4], direction=bond)
    random = np.random.default_rng(0).normal(size=(2 * n, 2 * n, 2)) @ [1, 1j]
    return {
        "dimers": wave + operators.bond_order(lattice, direction=bond) / 2,
        "random": (random + random.conj().T).reshape(2, n, 2, n),
    }


def calibrate(label, count):
    model, options = CASES[label]
    options = options | {"currents": True, "tau_points": 9, "operators": some_operators(model.lattice)}
    exact = jaxqmc.simulate(model, **options | {"method": "exact"})
    runs, cells = list(short_runs(model, options, count)), []
    for names in GROUPS.values():
        found = np.concatenate([[], *(pulls(runs, exact, name).ravel() for name in names if name in exact)])
        cells.append(f"{np.mean(np.abs(found) <= 1.96):.0%}, {found.mean():+.2f}" if found.size else "")
    scalars = [name for names in GROUPS.values() for name in names if name in exact and not name.endswith("_tau")]
    tails = {name: np.median([run[name].tail_index for run in runs]) for name in scalars}
    lowest = min(tails, key=tails.get)
    warned = np.mean([bool(run.warnings) for run in runs])
    print(f"| {label} | {' | '.join(cells)} | {tails[lowest]:.1f} {lowest} | {warned:.0%} |", flush=True)


if __name__ == "__main__":
    chosen = chosen_cases(__doc__, CASES, runs=128)
    print(f"| case | {' | '.join(GROUPS)} | lowest tail index | runs that warn |\n" + "|---" * (len(GROUPS) + 3) + "|")
    for label, count in chosen:
        calibrate(label, count)
