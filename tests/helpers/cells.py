"""Unit cells for tests: random ones, and the same lattice in a cell twice as large."""

import numpy as np


def random_cell(seed, orbitals, dimension):
    """Bipartite by construction, with hoppings by bond and spin, and U by site."""
    random = np.random.default_rng(seed)
    alternation, signs = random.integers(2, size=dimension), random.integers(2, size=orbitals)
    if orbitals == 1:
        alternation[0] = 1
    signs[-1] = 1 - signs[0]
    steps = [np.array(step) - 1 for step in np.ndindex((3,) * dimension)]
    allowed = [
        (a, b, step.tolist())
        for a in range(orbitals)
        for b in range(a, orbitals)
        for step in steps
        if (signs[a] + signs[b] + alternation @ step) % 2 and (a < b or step.tolist() > (-step).tolist())
    ]
    return {
        "vectors": (np.eye(dimension) + 0.2 * random.uniform(-1, 1, (dimension, dimension))).tolist(),
        "sites": [
            {"name": f"s{a}", "position": random.random(dimension).tolist(), "U": [1, 0, 0.6][(a + seed) % 3]}
            for a in range(orbitals)
        ],
        "bonds": [
            {"from": f"s{a}", "to": f"s{b}", "cell": step, "t_up": random.normal(), "t_down": random.normal()}
            for a, b, step in allowed
        ],
    }


def doubled(lattice):
    """The cell of `lattice`, twice as long along its first vector."""
    cell = lattice.cell.to_dict()
    first = np.array(cell["vectors"][0])
    return {
        "vectors": [2 * first, *cell["vectors"][1:]],
        "parameters": lattice.parameters,
        "sites": [
            site | {"name": f"{site['name']}-{half}", "position": site["position"] + half * first}
            for half in (0, 1)
            for site in cell["sites"]
        ],
        "bonds": [
            bond
            | {
                "from": f"{bond['from']}-{half}",
                "to": f"{bond['to']}-{(half + bond['cell'][0]) % 2}",
                "cell": [(half + bond["cell"][0]) // 2, *bond["cell"][1:]],
            }
            for half in (0, 1)
            for bond in cell["bonds"]
        ],
    }
