"""The helpers that build operators, and the checks of an operator's matrix and name."""

import json

import numpy as np
import pytest
from brute_force import random_operator
from hypothesis import given
from hypothesis import strategies as st

import jaxqmc
from jaxqmc import InputError, lctaux, operators
from jaxqmc.models.one_body import OneBody
from jaxqmc.models.problem import Problem
from jaxqmc.observables.currents import KINETIC, operators_of, transverse_momentum

RING = jaxqmc.Hubbard(jaxqmc.chain(4), 2.0, t_down=0.5)
NEEL = operators.spin_wave(RING.lattice, np.pi)
CELLS = ["square", "honeycomb", "pi-flux", "lieb", "bilayer", "triangular"]


def flat(matrix):
    return matrix.reshape(2 * matrix.shape[1], -1)


def exact(model=RING, **options):
    return jaxqmc.simulate(model, **{"beta": 1.0, "method": "exact"} | options)


@pytest.mark.parametrize("name", CELLS)
def test_the_current_is_the_rate_of_change_of_the_centre_of_mass(name):
    """J = i[x, H] up to its sign, and the kinetic energy along x is [x, [x, H]]."""
    model = jaxqmc.Hubbard(jaxqmc.lattice(name, 3, "open"), 1.0, t_down=0.3)
    hopping = np.einsum("sij,st->sitj", model.hopping_matrices(), np.eye(2))
    x, y = (np.subtract.outer(each, each)[:, None] for each in model.lattice.positions.T[:2])
    np.testing.assert_allclose(operators.current(model), 1j * x * hopping, atol=1e-12)
    np.testing.assert_allclose(operators.current(model, direction="y"), 1j * y * hopping, atol=1e-12)
    np.testing.assert_allclose(operators_of(model)[KINETIC].matrix(), x**2 * hopping, atol=1e-10)


@pytest.mark.parametrize("boundary", ["periodic", "antiperiodic"])
def test_the_current_and_the_bond_order_cross_the_edges(boundary):
    model = jaxqmc.Hubbard(jaxqmc.square("4x6", boundary), 1.0)
    k = model.lattice.momenta(single_particle=True).reshape(-1, 2)
    waves = np.exp(1j * model.lattice.positions @ k.T)
    np.testing.assert_allclose(operators.current(model)[0, :, 0] @ waves, -2 * np.sin(k[:, 0]) * waves, atol=1e-12)
    along_y = operators.bond_order(model.lattice, direction=[0, -2])[1, :, 1]
    np.testing.assert_allclose(along_y @ waves, 2 * np.cos(k[:, 1]) * waves, atol=1e-12)


def test_a_bond_has_the_phase_of_the_site_that_it_points_away_from():
    forward, backward = (operators.bond_order(jaxqmc.chain(4), np.pi / 2, direction=x) for x in ("x", [-1]))
    assert forward[0, :, 0].diagonal(1).tolist() == [1, 0, -1] and backward[0, :, 0].diagonal(1).tolist() == [0, -1, 0]


def test_the_spins_commute_as_spins_do():
    x, y, z = (flat(operators.spin_wave(jaxqmc.graph([(0, 1), (1, 2)]), axis=axis, staggered=True)) for axis in "xyz")
    np.testing.assert_allclose(x @ y - y @ x, 1j * np.abs(z) * np.repeat([1, -1], 3))
    assert z.diagonal().tolist() == [0.5, -0.5, 0.5, -0.5, 0.5, -0.5]


def test_a_rounded_momentum_is_taken_for_the_lattices():
    np.testing.assert_array_equal(operators.spin_wave(RING.lattice, 3.1416), NEEL)
    assert not operators.spin_wave(RING.lattice, 3.1416, -np.pi / 2).any()
    assert operators.density_wave(jaxqmc.chain(3, "open"), 0.5)[0, 2, 0, 2] == pytest.approx(np.cos(1))


@pytest.mark.parametrize(
    ("lattice", "momentum"),
    [
        (jaxqmc.square("4x6"), [0, np.pi / 3]),
        (jaxqmc.cubic("2x4x6", "antiperiodic"), [0, np.pi / 2, 0]),
        (jaxqmc.honeycomb(3), [0, 2 * np.pi / (1.5 * 3**0.5)]),
        (jaxqmc.square(4, "periodic,open"), None),
        (jaxqmc.chain(4), None),
    ],
    ids=str,
)
def test_the_momentum_of_the_stiffness(lattice, momentum):
    assert transverse_momentum(lattice) == pytest.approx(momentum, abs=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: operators.spin_wave(jaxqmc.square(4), (0.5, 0.5)), "does not fit around"),
        (lambda: operators.spin_wave(jaxqmc.square(4), np.pi), "2 Cartesian"),
        (lambda: operators.spin_wave(RING.lattice, "pi"), "finite real number"),
        (lambda: operators.spin_wave(RING.lattice, axis="w"), "unknown axis"),
        (lambda: operators.spin_wave(RING), "model.lattice"),
        (lambda: operators.spin_wave(jaxqmc.chain(3), staggered=True), "not bipartite"),
        (lambda: operators.density_wave(jaxqmc.graph([(0, 1)]), 1.0), "no positions"),
        (lambda: operators.bond_order(jaxqmc.honeycomb(2)), "the bonds lead along"),
        (lambda: operators.current(RING.lattice), "depends on the hoppings"),
        (lambda: operators.current(RING, direction="y"), "unknown direction"),
        (lambda: operators.current(RING, direction=[0]), "cannot be zero"),
    ],
)
def test_a_helper_refuses_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()


@given(st.integers(0, 2**31), st.integers(-40, 40))
def test_an_operator_is_stored_whole_and_its_last_bits_do_not_matter(seed, exponent):
    matrix = random_operator(np.random.default_rng(seed), 4) * 10.0**exponent
    problem = Problem(RING, beta=1.0, operators={"o": OneBody.checked("o", matrix, 4)})
    stored = Problem.from_dict(json.loads(json.dumps(problem.to_dict())))
    np.testing.assert_allclose(stored.operators["o"].matrix(), matrix, 0, 1e-11 * np.abs(matrix).max())
    assert stored.to_dict() == problem.to_dict()
    assert OneBody.checked("o", stored.operators["o"], 4).to_list() == problem.operators["o"].to_list()
    noisy, clean = (OneBody.checked("o", 10.0**exponent * (NEEL + x), 4).to_list() for x in (1e-16, 0))
    assert noisy == clean


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"operators": NEEL}, "dictionary of matrices"),
        ({"operators": {"a b": NEEL}}, "Python variable"),
        ({"operators": {"o": flat(NEEL)}}, r"shape \(2, 4, 2, 4\)"),
        ({"operators": {"o": [[1, 2], [3]]}}, "array of numbers"),
        ({"operators": {"o": None}}, "array of numbers"),
        ({"operators": {"o": NEEL * np.nan}}, "not finite"),
        ({"operators": {"o": NEEL * 1e200}}, "other units"),
        ({"operators": {"o": 1j * NEEL}}, r"not Hermitian: its entry \[0, 0, 0, 0\]"),
        ({"operators": {"o": "missing.npy"}}, "cannot read"),
        ({"operators": {"o": __file__}}, "numpy.save"),
        ({"operators": {"energy": NEEL}}, "'energy' is taken"),
        ({"operators": {"warnings": NEEL}}, "is taken"),
        ({"operators": {"mu": NEEL}, "model": jaxqmc.Hubbard(RING.lattice, 1.0, mu=0.5)}, "is taken"),
        ({"operators": {"o_error": NEEL}}, "is taken"),
        ({"operators": {"o": NEEL, "o_squared": NEEL}}, "'o_squared' is taken"),
        ({"operators": {"cdw": NEEL}, "dynamics": True}, "'chi_cdw' is taken"),
        ({"operators": {"current": NEEL}, "currents": True}, "'chi_current' is taken"),
        ({"operators": {"o": NEEL}, "functions": {"o": abs}, "method": "lctaux"}, "'o' is taken"),
        ({"operators": {"o": NEEL}, "method": "ctint"}, "ctint measures no operators"),
        ({"operators": {"o": NEEL}, "method": None, "density": 0.5}, "sampled operator needs half filling"),
        ({"currents": True, "method": "ctint"}, "no correlations in imaginary time"),
        ({"currents": True, "density": 0.5}, "current correlation needs half filling"),
        ({"currents": True, "model": jaxqmc.Hubbard(jaxqmc.graph([(0, 1)]), 1.0)}, "no current along x"),
    ],
)
def test_a_bad_request_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        exact(**options)


def test_a_model_that_is_changed_in_place_gets_new_currents():
    model = jaxqmc.Hubbard(jaxqmc.chain(4), 2.0)
    before = exact(model, currents=True)["kinetic_x"].mean
    model.t_down = 0.5
    assert exact(model, currents=True)["kinetic_x"].mean == exact(currents=True)["kinetic_x"].mean != before


def test_what_is_missing_says_what_it_needs():
    result = exact(operators={"o": NEEL})
    for name, option in (("chi_o", "dynamics"), ("stiffness", "currents")):
        with pytest.raises(KeyError, match=f"needs a run with {option}"):
            result[name]
    with pytest.raises(InputError, match="own loop has no operators"):
        lctaux.prepare(RING, beta=1.0, operators={"o": NEEL}, dtype="float32")


def test_the_names_of_the_currents_are_free_without_them():
    own = exact(operators={"current": operators.current}, dynamics=True)
    assert own["chi_current"].mean == pytest.approx(4 * exact(currents=True)["chi_current"].mean)


def test_a_study_takes_functions_of_the_model_and_files(tmp_path):
    def neel(model):
        return operators.spin_wave(model.lattice, staggered=True)

    keys = {"lattice": "chain", "size": [2, 4], "U": 2, "beta": 1, "method": "exact", "out": tmp_path / "study"}
    first = jaxqmc.scan(keys | {"operators": {"neel": neel}, "currents": True})
    for result, n in zip(first, (2, 4), strict=True):
        assert result["neel_squared"].mean == pytest.approx(n * result["s_af_z"].mean) and "kinetic_x" in result
        np.save(tmp_path / f"{n}.npy", neel(result.problem.model))
    (tmp_path / "study.toml").write_text(
        'lattice = "chain"\nsize = [2, 4]\nU = 2\nbeta = 1\nmethod = "exact"\ncurrents = true\n'
        '[operators]\nneel = { 2 = "2.npy", 4 = "4.npy" }\n'
    )
    assert [x.state for x in jaxqmc.studies.status(tmp_path / "study.toml")] == ["finished"] * 2
    # Another matrix makes other points, and leaves the first as they are.
    other = keys | {"operators": {"neel": lambda model: 2 * neel(model)}, "currents": True}
    assert [x.state for x in jaxqmc.studies.status(other)] == ["new"] * 2
