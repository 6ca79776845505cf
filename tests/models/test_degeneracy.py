"""The rule for degenerate ground states, against the ground states themselves."""

from functools import cache

import numpy as np
import pytest
from brute_force import annihilators
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import sparse

import jaxqmc
from jaxqmc.models import degeneracy

ANDERSON = {
    "vectors": [[1.0]],
    "parameters": {"V": 0.8},
    "sites": [{"name": "c", "position": [0.0], "U": 0}, {"name": "f", "position": [0.0]}],
    "bonds": [{"from": "c", "to": "c", "cell": [1]}, {"from": "c", "to": "f", "t": "V"}],
}


@cache
def hops(n):
    """c†_i c_j of one spin, among the states with n/2 particles."""
    c = [sparse.csr_array(x) for x in annihilators(n)]
    kept = [state for state in range(2**n) if state.bit_count() == n // 2]
    return np.array([[(a.T @ b).toarray()[np.ix_(kept, kept)] for b in c] for a in c])


def ground_states(model):
    """Their number, and whether a correlation of two sites depends on which of them is taken."""
    n = model.lattice.n_sites
    hop, one = hops(n), np.eye(hops(n).shape[-1])
    up, down = (np.tensordot(matrix, hop) for matrix in model.hopping_matrices())
    excess = [hop[i, i] - one / 2 for i in range(n)]
    potential = sum(U * np.kron(x, x) for U, x in zip(model.site_interactions(), excess, strict=True))
    energies, states = np.linalg.eigh(np.kron(up, one) + np.kron(one, down) + potential)
    ground = states[:, energies < energies[0] + 1e-10]
    for i, j in zip(*np.triu_indices(n), strict=True):
        same = excess[i] @ excess[j]
        operators = [np.kron(same, one), np.kron(one, same), np.kron(excess[i], excess[j])]
        if i != j:
            operators += [np.kron(hop[i, j], hop[j, i]), np.kron(hop[i, j], hop[i, j])]
        # Within a sublattice ⟨c†c⟩ is odd under particle-hole symmetry, and the samplers set it to its mean of zero.
        if model.lattice.parity[i] != model.lattice.parity[j]:
            operators += [np.kron(hop[i, j], one), np.kron(one, hop[i, j])]
        for operator in operators:
            if np.ptp(np.linalg.eigvalsh(ground.T @ (operator + operator.T) @ ground)) > 1e-6:
                return ground.shape[1], True
    return ground.shape[1], False


def random_model(seed):
    """Up to six sites, with some of their hoppings and interactions left out."""
    generator = np.random.default_rng(seed)
    half, shares = generator.integers(1, 4), generator.choice([0.0, 0.5, 0.8, 1.0], 3, p=[0.1, 0.3, 0.3, 0.3])
    sites = [
        {"name": str(i), "position": [i], "U": float(not i or generator.random() < shares[2])} for i in range(2 * half)
    ]
    bonds = [
        {"from": str(a), "to": str(b)}
        | {
            t: generator.uniform(0.5, 1.5) * (generator.random() < x)
            for t, x in zip(("t_up", "t_down"), shares, strict=False)
        }
        for a in range(half)
        for b in range(half, 2 * half)
    ]
    lattice = jaxqmc.lattice({"vectors": [[9]], "sites": sites, "bonds": bonds}, 1, "open")
    return jaxqmc.Hubbard(lattice, generator.choice([-3.0, 3.0]))


@given(seed=st.integers(0, 2**31))
@example(seed=536)
def test_a_cause_is_found_if_the_ground_states_differ_and_only_if_there_are_several(seed):
    model = random_model(seed)
    count, differ = ground_states(model)
    assert differ <= bool(degeneracy.cause(model)) <= (count > 1)


@pytest.mark.parametrize("lattice", [jaxqmc.chain(4), jaxqmc.square(4), jaxqmc.honeycomb(3)])
@pytest.mark.parametrize("t_down", [1.0, 0.15, 0.0])
def test_ordinary_models_have_none(lattice, t_down):
    assert degeneracy.cause(jaxqmc.Hubbard(lattice, 4.0, t_down=t_down)) is None


def test_the_anderson_chain_has_none_while_it_is_coupled():
    assert degeneracy.cause(jaxqmc.Hubbard(jaxqmc.lattice(ANDERSON, 4), 4.0, t_down=0.5)) is None


def test_a_run_with_free_moments_warns_of_all_but_its_energies():
    model = jaxqmc.Hubbard(jaxqmc.lattice(ANDERSON, 2, "open", {"V": 0}), 4.0, t_down=0.5)
    result = jaxqmc.simulate(model, projection=20, sweeps=100, workers=1, chains=1)
    (warning,) = (x for x in result.warning_details if x.kind == "degenerate")
    assert warning.concerns("s_af_x") and warning.concerns("sxsx") and not warning.concerns("energy")
