"""The exact solver away from half filling."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from immobile import immobile
from reference import DOPED, label, problem_of

import jaxqmc
from jaxqmc.dynamics import matsubara
from jaxqmc.exact import solve
from jaxqmc.models.hubbard import one_body_matrices, replaced
from jaxqmc.models.problem import Problem

RING = jaxqmc.chain(4)


def exact(model, **options):
    return jaxqmc.simulate(model, method="exact", **{"beta": 2.0} | options)


def random_model(seed, U, t_down=None):
    random = np.random.default_rng(seed)
    bonds = [(0, 1), (1, 2), (2, 0), (2, 3)]
    up, down = random.normal(size=(2, 4))
    terms = {"mu": random.normal(), "field": random.normal(), "potential": random.normal(size=(2, 4))}
    return jaxqmc.Hubbard(jaxqmc.graph(bonds), U, up, down if t_down is None else t_down, **terms)


@pytest.mark.parametrize("case", DOPED, ids=label)
def test_the_reference_values(case):
    values = solve(problem_of(case))
    for name, value in (case["values"] | case["arrays"]).items():
        np.testing.assert_allclose(values[name], value, rtol=0, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("U", [3.0, -3.0])
def test_at_half_filling_both_ensembles_agree(U):
    problem = Problem(jaxqmc.Hubbard(jaxqmc.chain(4, "antiperiodic"), U, t_down=0.4), 2.0)
    general, symmetric = solve(problem, doped=True), exact(problem.model)
    assert set(symmetric) - general.keys() == {"magnetisation_distribution"}
    for name in general.keys() - {"interaction_energy"}:
        np.testing.assert_allclose(general[name], symmetric[name].mean, atol=1e-10, err_msg=name)


@settings(max_examples=5)
@given(st.integers(0, 2**31))
def test_free_and_immobile_particles(seed):
    free = random_model(seed, 0.0)
    values, omega = solve(Problem(free, 2.0)), matsubara.frequencies(2.0)
    green = np.linalg.inv(1j * omega[:, None, None] * np.eye(4) - one_body_matrices(free)[1])
    np.testing.assert_allclose(values["matsubara_green_down_real"] + 1j * values["matsubara_green_down_imag"], green)
    assert np.abs(values["self_energy_up_real"]).max() < 1e-9
    model = random_model(seed, 5.0, t_down=0)
    values = solve(Problem(model, 2.0))
    for name, value in immobile(model, 2.0).items():
        np.testing.assert_allclose(values[name], value, atol=1e-10, err_msg=name)


def test_the_responses_are_derivatives():
    result = exact(jaxqmc.Hubbard(jaxqmc.chain(3), 4.0, t_down=0.5, mu=-1.0, field=0.3), derivatives=True)
    assert result["ddensity/dmu"].mean == pytest.approx(result["compressibility"].mean, rel=1e-6)
    assert result["dmagnetisation/dfield"].mean == pytest.approx(result["chi_uniform_z"].mean, rel=1e-6)
    assert result["specific_heat"].mean == pytest.approx(-2 * result["dentropy/dbeta"].mean, rel=1e-6)


@pytest.mark.parametrize("density", [1e-6, 0.7, 1.0, 1.9])
def test_a_density_in_place_of_mu(density):
    result = exact(jaxqmc.Hubbard(RING, 8.0, t_down=0.2, field=0.5), density=density)
    assert result["density"].mean == pytest.approx(density, rel=1e-9)
    again = exact(replaced(result.problem.model, mu=result.to_dict()["parameters"]["mu"]))
    assert again["energy"].mean == result["energy"].mean


def test_staggered_order_needs_sublattices():
    result = exact(jaxqmc.Hubbard(jaxqmc.lattice("triangular", 2), 4.0))
    for name in ("s_af_z", "binder", "correlation_ratio", "m2_cdw"):
        with pytest.raises(KeyError, match="not bipartite"):
            result[name]
    assert result["structure_factor_z"].mean[0, 0] == pytest.approx(result["chi_uniform_z"].mean / 2)
