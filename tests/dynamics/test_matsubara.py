"""The stored form of G(iω), and the self-energy."""

import numpy as np
import pytest

import jaxqmc
from jaxqmc.dynamics import matsubara
from jaxqmc.models.problem import Problem

BETA = 2.0
OMEGA = matsubara.frequencies(BETA)


def with_local_self_energy(model, sigma):
    shifted = (1j * OMEGA - sigma)[:, None, None] * np.eye(model.lattice.n_sites)
    green = np.linalg.inv(shifted - model.hopping_matrices()[:, None])
    return matsubara.observables(Problem(model, BETA), matsubara.reduce(model, green[None]))


@pytest.mark.parametrize(
    ("lattice", "shape"),
    [
        (jaxqmc.square("4x2"), (4, 2)),
        (jaxqmc.honeycomb("3x2"), (2, 2, 3, 2)),
        (jaxqmc.chain(5, "open"), (5, 5)),
    ],
    ids=str,
)
def test_a_local_self_energy_is_recovered(lattice, shape):
    values = with_local_self_energy(jaxqmc.Hubbard(lattice, 1.0, t_down=0.3), -1j / OMEGA)
    assert values["matsubara_green_up_real"].shape == (1, matsubara.N_FREQUENCIES, *shape)
    np.testing.assert_allclose(values["self_energy_down_real"], 0, atol=1e-12)
    np.testing.assert_allclose(values["self_energy_down_imag"].reshape(len(OMEGA), -1).min(axis=1), -1 / OMEGA)


def test_dispersion_and_quasiparticle_weight_of_a_ring():
    values = with_local_self_energy(jaxqmc.Hubbard(jaxqmc.chain(8), 1.0), -3j * OMEGA)
    green = values["matsubara_green_up_real"] + 1j * values["matsubara_green_up_imag"]
    np.testing.assert_allclose(green[0, 0], 1 / (4j * OMEGA[0] + 2 * np.cos(np.arange(8) * np.pi / 4)))
    assert values["quasiparticle_weight_up"] == pytest.approx(0.25)


def test_self_energy_is_withheld_while_g_is_near_zero():
    errors = {}
    for spin, green in (("up", 0.02), ("down", 0.2)):
        errors |= {f"matsubara_green_{spin}_real": 0.0, f"matsubara_green_{spin}_imag": 0.01}
        errors |= {f"self_energy_{spin}_real": 0.0, f"self_energy_{spin}_imag": 0.01 / green**2}
    reasons = matsubara.unresolved(errors)
    assert reasons.keys() == {"self_energy_up_real", "self_energy_up_imag"}
    assert "50%" in reasons["self_energy_up_imag"]
    assert not matsubara.unresolved({"energy": 0.1})
