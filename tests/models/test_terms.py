"""The chemical potential, the field, the trap and the site energies, and lattices that are not bipartite."""

import json

import numpy as np
import pytest
from reference import DATA

import jaxqmc
from jaxqmc import Hubbard
from jaxqmc.models.hubbard import asymmetry, one_body_matrices, translation_invariant
from jaxqmc.models.problem import Problem

RING, IONIC = jaxqmc.chain(4), DATA / "lattices" / "ionic.toml"


def test_the_terms_add_up():
    lattice = jaxqmc.lattice(DATA / "lattices" / "pinned.toml", 2, "open")
    model = Hubbard(lattice, 4, mu=1, field=0.5, trap=2, potential=[0, 0, 0, 10])
    shared = 2 * np.array([2.25, 0.25, 0.25, 2.25]) + [0, 0, 0, 10] - 1
    by_spin = np.array([-0.2, 0.2, -0.2, 0.2]) - 0.25
    np.testing.assert_allclose(np.einsum("sii->si", one_body_matrices(model)), [shared + by_spin, shared - by_spin])


@pytest.mark.parametrize(
    ("model", "cause", "invariant"),
    [
        (Hubbard(RING, 4, mu=-0.0, potential=np.zeros(4)), None, True),
        (Hubbard(jaxqmc.lattice(IONIC, 2, set={"delta": 0, "t2": 0}), 4), None, True),
        (Hubbard(jaxqmc.lattice(IONIC, 2, set={"t2": 0}), 4), "site energies", True),
        (Hubbard(jaxqmc.lattice(IONIC, 2, set={"delta": 0}), 4), "not bipartite", True),
        (Hubbard(RING, 4, mu=1), "chemical potential", True),
        (Hubbard(RING, 4, field=1), "Zeeman", True),
        (Hubbard(RING, 4, trap=1), "trap", False),
        (Hubbard(RING, 4, potential=[[1, 0, 0, 0], [0, 0, 0, 0]]), "site energies", False),
        (Hubbard(jaxqmc.square("4x3"), 4), "not bipartite", True),
        (Hubbard(jaxqmc.graph([(0, 1), (1, 2), (2, 0)]), 4), "not bipartite", False),
    ],
)
def test_the_symmetries_and_the_stored_form(model, cause, invariant):
    assert (cause in asymmetry(model)) if cause else (asymmetry(model) is None)
    assert translation_invariant(model) == invariant
    stored = Problem(model, 2.0).to_dict()
    again = Problem.from_dict(json.loads(json.dumps(stored)))
    np.testing.assert_equal(one_body_matrices(again.model), one_body_matrices(model))
    assert again.to_dict() == stored and (cause or not {"mu", "field", "trap", "potential"} & stored.keys())


def test_the_triangular_lattice():
    lattice = jaxqmc.lattice("triangular", 3)
    levels = np.linalg.eigvalsh(Hubbard(lattice, 0).hopping_matrices()[0])
    np.testing.assert_allclose(levels, [-6, 0, 0, 0, 0, 0, 0, 3, 3], atol=1e-12)
    patch = jaxqmc.lattice("triangular", 3, "open")
    np.testing.assert_allclose(np.linalg.norm(np.subtract(*patch.positions[patch.bonds.T]), axis=1), 1)
    assert not lattice.bipartite and not lattice.parity.any()


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Hubbard(RING, 4, mu=float("inf")), "mu must be a finite"),
        (lambda: Hubbard(RING, 4, field=[1, 2]), "field must be a finite"),
        (lambda: Hubbard(RING, 4, potential=[1, 2, 3]), r"shape \(4,\)"),
        (lambda: Hubbard(RING, 4, potential=np.zeros((4, 2))), r"\(2, 4\)"),
        (lambda: Hubbard(RING, 4, potential=[[1, 2], [3]]), "shape"),
        (lambda: Hubbard(RING, 4, potential=[0, 1j, 0, 0]), r"potential\[1\] must be a finite real"),
        (lambda: Hubbard(jaxqmc.graph([(0, 1)]), 4, trap=1), "no positions"),
        (lambda: jaxqmc.square("4x1"), "back to its own site"),
        (lambda: jaxqmc.chain(5).ordering_vector, "not bipartite"),
        (lambda: Problem(Hubbard(RING, 4, mu=1), projection=10), "ground state needs half filling.*chemical potential"),
        (lambda: Problem(Hubbard(RING, 4), projection=10, density=0.5), "density other than 1"),
        (lambda: Problem(Hubbard(RING, 4, trap=1), 1.0, tau_points=5), "dynamics needs half filling"),
        (lambda: Problem(Hubbard(RING, 4), 1.0, density=2), "between 0 and 2"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(jaxqmc.InputError, match=cause):
        build()
