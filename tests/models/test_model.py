"""Lattices, the model and the grouping of pairs."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxqmc
from jaxqmc import limits
from jaxqmc.models.pairs import pairs_of
from jaxqmc.models.problem import Problem
from jaxqmc.observables.derived import derive


@pytest.mark.parametrize(
    ("lattice", "sites", "bonds"),
    [
        (jaxqmc.chain(2), 2, 2),
        (jaxqmc.chain(5, "open"), 5, 4),
        (jaxqmc.square("4x2"), 8, 16),
        (jaxqmc.square((4, 3), "open"), 12, 17),
        (jaxqmc.cubic(4), 64, 192),
        (jaxqmc.honeycomb(3), 18, 27),
        (jaxqmc.honeycomb("3x2", "open"), 12, 13),
    ],
    ids=repr,
)
def test_lattices_are_bipartite_with_the_right_counts(lattice, sites, bonds):
    assert (lattice.n_sites, len(lattice.bonds)) == (sites, bonds)
    assert np.all(lattice.parity[lattice.bonds].prod(axis=1) == -1)
    np.testing.assert_array_equal(jaxqmc.graph(np.sort(lattice.bonds)).parity, lattice.parity)


def test_free_bands():
    k = 2 * np.pi * np.array(list(itertools.product(range(3), repeat=2))) / 3
    band = np.abs(1 + np.exp(1j * k).sum(axis=1))
    up, down = np.linalg.eigvalsh(jaxqmc.Hubbard(jaxqmc.honeycomb(3), 0, t_down=-0.5).hopping_matrices())
    np.testing.assert_allclose([up, 2 * down], [np.sort(np.r_[-band, band])] * 2, atol=1e-12)


RING = jaxqmc.chain(4)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jaxqmc.square("4x4x4"), "2 direction"),
        (lambda: jaxqmc.chain(4.5), "whole number"),
        (lambda: jaxqmc.chain("four"), "8 or 4x3"),
        (lambda: jaxqmc.chain(1, "open"), "two sites"),
        (lambda: jaxqmc.chain(4, "opne"), "did you mean 'open'"),
        (lambda: jaxqmc.cubic(10_000), "memory"),
        (lambda: jaxqmc.graph([(0, 1), (1, 1)]), "to itself"),
        (lambda: jaxqmc.graph([(0, 1), (1,)]), "pairs"),
        (lambda: jaxqmc.graph([(0, 1.5)]), "whole site numbers"),
        (lambda: jaxqmc.graph([(0, -1)]), "numbered from 0"),
        (lambda: jaxqmc.Hubbard(RING, float("nan")), "U must be a finite"),
        (lambda: jaxqmc.Hubbard(RING, 1, t_down=1j), "t_down must be a finite real"),
        (lambda: jaxqmc.Hubbard(RING, 1, t_up=[1, 2]), "4 bonds"),
        (lambda: jaxqmc.Hubbard(RING, 1, t_up=[1, 2, np.inf, 3]), r"t_up\[2\]"),
        (lambda: Problem(jaxqmc.Hubbard(RING, 1)), "neither"),
        (lambda: Problem(jaxqmc.Hubbard(RING, 1), 1, 1), "both"),
        (lambda: Problem(jaxqmc.Hubbard(RING, 1), 0), "beta must be positive"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(jaxqmc.InputError, match=cause):
        build()


@pytest.mark.parametrize(
    ("bonds", "cause"),
    [
        ([(1, 2), (2, 3), (3, 4), (4, 1)], "site 0 has no bond.* numbered from 1"),
        ([(0, 1), (1, 3)], "site 2 has no bond"),
        (np.argwhere(np.eye(3, k=1) + np.eye(3, k=-1)), "doubles their hopping.* adjacency"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_suspect_graph_warns_once_but_not_when_read_back(bonds, cause):
    with pytest.warns(UserWarning, match=cause) as caught:
        lattice = jaxqmc.graph(bonds)
    assert [warning.filename for warning in caught] == [__file__]
    copy = Problem.from_dict(Problem(jaxqmc.Hubbard(lattice, 1), 1).to_dict())
    np.testing.assert_array_equal(copy.model.lattice.bonds, bonds)


@pytest.mark.filterwarnings("error")
def test_bonds_may_come_in_any_collection():
    path = [[0, 1], [1, 2]]
    sets = [{(1, 2), (0, 1)}, {frozenset(pair) for pair in path}]
    for bonds in (*sets, zip(range(2), range(1, 3), strict=True), np.array(path, float), (iter(x) for x in path)):
        assert jaxqmc.graph(bonds).bonds.tolist() == path
    assert jaxqmc.graph([(1, 2), (1, 2)], n_sites=3).n_sites == 3


def test_a_problem_survives_its_dictionary():
    model = jaxqmc.Hubbard(jaxqmc.graph([(0, 1), (1, 2)], n_sites=4), -2, t_up=[1, -0.5])
    copy = Problem.from_dict(Problem(model, projection=3).to_dict())
    np.testing.assert_array_equal(copy.model.hopping_matrices(), model.hopping_matrices())
    assert (copy.model.U, copy.beta, copy.projection) == (-2, None, 3)


@pytest.mark.parametrize(
    "lattice", [jaxqmc.square("4x2"), jaxqmc.square("3x2", "open"), jaxqmc.honeycomb("3x2", "open")], ids=repr
)
@given(seed=st.integers(0, 2**31))
def test_structure_factor_is_the_sum_over_positions(lattice, seed):
    n, basis = lattice.n_sites, 2 if lattice.name == "honeycomb" else 1
    spins = np.random.default_rng(seed).normal(size=(n, 3))
    positions = (
        np.transpose(np.unravel_index(np.arange(n) // basis, lattice.shape)) + (np.arange(n) % basis / 3)[:, None]
    )
    values = derive(jaxqmc.Hubbard(lattice, 1), {"szsz": pairs_of(lattice).average(spins @ spins.T)})

    def factor(index, signs):
        q = 2 * np.pi * np.array([np.fft.fftfreq(m)[i] for m, i in zip(lattice.shape, index, strict=True)])
        return np.sum(np.abs((signs * np.exp(1j * positions @ q)) @ spins) ** 2) / n

    for index in np.ndindex(lattice.shape):
        assert values["structure_factor_z"][index] == pytest.approx(factor(index, lattice.parity ** (basis - 1)))
    assert values["correlation_ratio"] == pytest.approx(
        1 - factor((1, 0), lattice.parity) / factor((0, 0), lattice.parity)
    )


def test_the_spin_couplings_give_the_spectrum_at_large_u():
    j_xy, j_z = limits.xxz_couplings(400, 1, 0.3)
    dimer = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(2, "open"), 400, t_down=0.3), projection=1, method="exact")
    assert 2 * dimer["energy"].mean + 200 == pytest.approx(-(j_xy + j_z) / 2, rel=1e-4)
    # The energy holds only their sum. The staggered spin excites the singlet to the triplet with S^z = 0, at J_xy.
    spectrum = jaxqmc.spectrum(dimer, "z")
    assert spectrum.poles[spectrum.weights[-1].argmax()] == pytest.approx(j_xy, rel=1e-4)


def test_the_critical_estimate_has_its_known_values():
    assert [limits.honeycomb_critical_U(1, t) for t in (0, 0.15, 1)] == pytest.approx([0, 0.99, 3.8], abs=0.002)
