"""Unit cells, lattice files and boundaries, and the positions and momenta of the arrays."""

import json

import numpy as np
import pytest
from cells import doubled, random_cell
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import DATA

import jaxqmc
from jaxqmc.dynamics import matsubara
from jaxqmc.exact import solve
from jaxqmc.models.lattice import BOUNDARIES
from jaxqmc.models.pairs import pairs_of
from jaxqmc.models.problem import Problem
from jaxqmc.observables.derived import derive

ANDERSON = DATA / "lattices" / "anderson.toml"
RELEASED = json.loads((DATA / "released_lattices.json").read_text())["cases"]
EDGES = st.sampled_from(BOUNDARIES)


def levels(lattice):
    return np.linalg.eigvalsh(jaxqmc.Hubbard(lattice, 0).hopping_matrices()[0])


@pytest.mark.parametrize("case", RELEASED, ids="{0[lattice]}-{0[size]}-{0[boundary]}".format)
def test_the_first_four_lattices_are_as_released(case):
    lattice = jaxqmc.lattice(case["lattice"], case["size"], case["boundary"])
    assert (lattice.bonds.tolist(), lattice.parity.tolist()) == (case["bonds"], case["parity"])
    if "values" in case:
        problem = Problem(jaxqmc.Hubbard(lattice, 3.0, t_down=0.4), 2.0)
        assert list(problem.to_dict().items()) == list(case["parameters"].items())
        values = solve(problem)
        values["self_energy_up_imag"] = values["self_energy_up_imag"][0]
        for name, expected in case["values"].items():
            np.testing.assert_allclose(values[name], expected, atol=1e-9, rtol=0, err_msg=name, strict=True)


@pytest.mark.parametrize("boundary", ["periodic", "antiperiodic", "antiperiodic,periodic"])
@pytest.mark.parametrize(
    ("name", "bands"),
    [
        ("pi-flux", lambda x, y: np.outer([-2, 2], np.hypot(np.sin(x), np.cos(y)))),
        ("lieb", lambda x, y: np.outer([-2, 0, 2], np.hypot(np.cos(x / 2), np.cos(y / 2)))),
        ("bilayer", lambda x, y: np.add.outer([-0.7, 0.7], -2 * (np.cos(x) + np.cos(y)))),
    ],
)
def test_free_bands_at_the_lattices_momenta(name, bands, boundary):
    lattice = jaxqmc.lattice(name, "4x6", boundary, set={"t_perp": 0.7} if name == "bilayer" else None)
    x, y = lattice.momenta(single_particle=True).reshape(24, -1).T[:2]
    np.testing.assert_allclose(levels(lattice), np.sort(bands(x, y).ravel()), atol=1e-12)


@pytest.mark.parametrize("name", ["cubic", "honeycomb", "pi-flux", "lieb", "bilayer"])
def test_bonds_join_nearest_neighbours(name):
    lattice = jaxqmc.lattice(name, 3, "open")
    distance = np.linalg.norm(lattice.positions[:, None] - lattice.positions, axis=-1)
    nearest = np.argwhere(np.triu(np.isclose(distance, distance[distance > 0].min())))
    assert nearest.tolist() == sorted(np.sort(lattice.bonds).tolist())


@given(st.integers(0, 999), st.integers(1, 3), EDGES, EDGES)
def test_arrays_are_sums_over_positions(seed, orbitals, first, second):
    lattice = jaxqmc.lattice(random_cell(seed, orbitals, 2), (4, 2), (first, second))
    model, pairs, n = jaxqmc.Hubbard(lattice, 1), pairs_of(lattice), lattice.n_sites
    assert np.all(lattice.parity[lattice.bonds].prod(axis=1) == -1)
    energies, vectors = np.linalg.eigh(model.hopping_matrices()[0])
    green = (vectors / (1 + np.exp(-energies))) @ vectors.T
    values = derive(model, {"green_up": pairs.average(pairs.sign * green), "pair_correlation": pairs.average(green**2)})
    between = lattice.positions - lattice.positions[:, None]
    for name, momenta, matrix in (
        ("momentum_distribution_up", lattice.momenta(single_particle=True), np.eye(n) - green),
        ("structure_factor_pair", lattice.momenta(), green**2),
    ):
        expected = np.sum(np.cos(np.inner(momenta, between)) * matrix, axis=(-2, -1)) / n
        np.testing.assert_allclose(values[name], expected, atol=1e-12)
    # A pair's displacement is that of its class, but for whole turns around the lattice.
    turns = (between - lattice.displacements().reshape(-1, 2)[pairs.index]) @ lattice.reciprocal.T / lattice.shape
    np.testing.assert_allclose(np.cos(turns), 1, atol=1e-12)
    np.testing.assert_allclose(np.cos(turns @ [x == "antiperiodic" for x in (first, second)] / 2), pairs.sign)
    np.testing.assert_allclose(turns @ [x == "open" for x in (first, second)], 0, atol=1e-12)
    cell_phase = np.cos((lattice.positions[::orbitals] - lattice.positions[0]) @ lattice.ordering_vector)
    np.testing.assert_allclose(lattice.parity[::orbitals], cell_phase)


def test_an_antiperiodic_ring_has_shifted_momenta_and_true_negative_displacements():
    model = jaxqmc.Hubbard(jaxqmc.chain(6, "antiperiodic"), 0)
    values, k = solve(Problem(model, 2.0)), np.pi * np.array([1, 3, 5, -5, -3, -1]) / 6
    np.testing.assert_allclose(model.lattice.momenta(single_particle=True)[:, 0], k)
    filling = 1 / (1 + np.exp(-4 * np.cos(k)))
    np.testing.assert_allclose(values["momentum_distribution_up"], filling, atol=1e-12)
    np.testing.assert_allclose(values["green_up"][[1, -1]], -np.mean(filling * np.cos(k)), atol=1e-12)
    free = 1 / np.add.outer(1j * matsubara.frequencies(2.0), 2 * np.cos(k))
    np.testing.assert_allclose(values["matsubara_green_up_real"], free.real, atol=1e-10)
    assert values["quasiparticle_weight_up"] == pytest.approx(1)


def assert_same_in_a_doubled_cell(lattice):
    large = jaxqmc.lattice(doubled(lattice), (lattice.shape[0] // 2, *lattice.shape[1:]), lattice.boundary)
    one, two = (solve(Problem(jaxqmc.Hubbard(x, -3, t_down=0.4), 1.5)) for x in (lattice, large))
    scalars = [name for name in one if not np.ndim(one[name]) and not name.startswith("quasiparticle")]
    assert {"correlation_ratio", "correlation_ratio_cdw", "binder_cdw"} <= set(scalars)
    assert {name: two[name] for name in scalars} == pytest.approx({name: one[name] for name in scalars}, abs=1e-10)
    for name, single in (("structure_factor_pair", False), ("momentum_distribution_down", True)):
        shared = np.isclose(
            np.expand_dims(lattice.momenta(single), -2), large.momenta(single).reshape(two[name].size, -1)
        )
        *entries, other = np.nonzero(shared.all(axis=-1))
        assert len(other) == two[name].size
        np.testing.assert_allclose(one[name][tuple(entries)], two[name].ravel()[other], atol=1e-10)


@pytest.mark.parametrize(
    "arguments",
    [
        ("chain", 2),
        ("chain", 6, "antiperiodic"),
        ("square", "2x3", "periodic,open"),
        ("honeycomb", "2x1"),
        (ANDERSON, 2),
    ],
    ids=lambda x: str(x[1:]),
)
def test_a_doubled_cell_gives_the_same_results(arguments):
    assert_same_in_a_doubled_cell(jaxqmc.lattice(*arguments))


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([(1, (4,)), (2, (2,)), (1, (2, 2))]), EDGES)
def test_a_doubled_random_cell_gives_the_same_results(seed, layout, boundary):
    orbitals, shape = layout
    assert_same_in_a_doubled_cell(jaxqmc.lattice(random_cell(seed, orbitals, len(shape)), shape, boundary))


def test_sublattices_do_not_depend_on_the_parameters():
    for name, parameter in ((ANDERSON, "V"), ("bilayer", "t_perp")):
        apart, joined = (jaxqmc.lattice(name, 4, set={parameter: value}) for value in (0, 1))
        np.testing.assert_array_equal(apart.parity, joined.parity)
        np.testing.assert_array_equal(apart.bonds, joined.bonds)


def test_a_problem_holds_its_cell(tmp_path):
    path = tmp_path / "square.toml"
    path.write_bytes(ANDERSON.read_text().replace("\n", "\r\n").encode("utf-16"))
    problem = Problem(jaxqmc.Hubbard(jaxqmc.lattice(path, 4, "Anti-periodic", {"V": 0.3}), 2, t_down=0.5), 1)
    path.unlink()
    stored = json.loads(json.dumps(problem.to_dict()))
    copy = Problem.from_dict(stored)
    assert copy.to_dict() == problem.to_dict() == stored
    assert (stored["lattice"], stored["boundary"], stored["set"]) == ("square", "antiperiodic", {"V": 0.3})
    np.testing.assert_array_equal(copy.model.bond_hoppings()[1], [0.5, 0.5, 0.5, -0.5, *[0.15] * 4])
    np.testing.assert_array_equal(copy.model.site_interactions(), [0, 2] * 4)
    bilayer = Problem(jaxqmc.Hubbard(jaxqmc.lattice("Bilayer", 2, set={"t-perp": 2}), 1), 1).to_dict()
    assert "cell" not in bilayer
    assert Problem.from_dict(bilayer).model.lattice.parameters == {"t_perp": 2}


def ring(*bonds, site=(), **keys):
    sites = [{"name": "a", "position": [0], **dict(site)}]
    return {"vectors": [[1]], "sites": sites, "bonds": [{"from": "a", "to": "a", **x} for x in bonds]} | keys


NEXT = {"cell": [1]}


def test_factors_may_be_parameters_of_either_sign():
    lattice = jaxqmc.lattice(ring(NEXT | {"t_down": "-i"}, site={"U": "w"}, parameters={"i": 2, "w": "0.5"}), 2)
    assert (lattice.hopping.tolist(), lattice.interaction.tolist()) == ([[1, 1], [-2, -2]], [0.5, 0.5])


@pytest.mark.parametrize(
    ("cell", "options", "cause"),
    [
        (ring(NEXT, {"cell": [4]}), {"size": 4}, "bond 2 .* back to its own site"),
        (ring(NEXT, site={"energy": 1, "energy_up": 1}), {}, "either energy, or energy_up and energy_down"),
        (ring(NEXT, site={"energy_down": "W"}, parameters={"V": 1}), {}, "unknown parameter 'W'"),
        (ring(NEXT, {"cell": [-1]}), {}, "bond 1 .* listed twice, again as bond 2"),
        (ring({}), {}, "to itself"),
        (ring(NEXT | {"to": "b"}), {}, "unknown site in bond 1, 'b'"),
        (ring(NEXT | {"t": "W"}, parameters={"V": 1}), {}, "unknown parameter 'W'"),
        (ring(NEXT | {"tup": 1}), {}, "unknown key in bond 1, 'tup'"),
        *((ring(NEXT | {"t": t}), {}, "complex") for t in (1j, "1j", "0.5 + 0.5i", "i", "exp(i*pi/4)", [0, 1])),
        (ring(NEXT | {"t": np.nan}), {}, "finite"),
        (ring(NEXT | {"t": 1, "t_up": 1}), {}, "either t"),
        (ring({"cell": [0.5]}), {}, "whole number"),
        (ring({"cell": [1, 0]}), {}, "1 whole number"),
        (ring({"cell": [5]}), {"boundary": "open"}, "no bond fits"),
        (ring(NEXT, site={"U": -1}), {}, "cannot be negative"),
        (ring(NEXT, vectors=[[1], [2]]), {}, "independent"),
        (ring(NEXT, parameters={"beta": 1}), {}, "taken"),
        (ring(NEXT, parameters={"a/b": 1}), {}, "letters, digits"),
        (ring(NEXT, parameters={"V": 1}), {"set": {"V": 2}}, "no bond or site uses it"),
        (ring(), {}, "bonds must be a list"),
        ({"vectors": [[1]]}, {}, "needs sites and bonds"),
        ("square", {"set": {"t_perp": 1}}, "has no parameters"),
        ("square", {"boundary": "open,open,open"}, "2 direction"),
        ("honycomb", {}, "did you mean 'honeycomb'"),
        ("absent.toml", {}, "cannot read absent.toml"),
    ],
)
def test_a_bad_cell_is_refused_with_the_cause(cell, options, cause):
    with pytest.raises(jaxqmc.InputError, match=cause):
        jaxqmc.lattice(cell, **{"size": 4} | options)


JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=150)
@given(st.sampled_from(["vectors", "sites", "bonds", "parameters", "name", "position", "U", "from", "cell", "t"]), JUNK)
def test_any_value_gives_a_valid_lattice_or_an_input_error(key, value):
    cell = ring(NEXT)
    table = (
        cell["sites"][0]
        if key in ("name", "position", "U")
        else cell["bonds"][0]
        if key in ("from", "cell", "t")
        else cell
    )
    table[key] = value
    try:
        lattice = jaxqmc.lattice(cell, 4)
    except jaxqmc.InputError:
        return
    assert np.isfinite(lattice.hopping).all()
    assert np.all(lattice.parity[lattice.bonds].prod(axis=1) == -1)
